"""The receiver's stages, one at a time, for a frame whose timing is known."""

from typing import Any

from qmimo import limits
from qmimo.arrays import Array
from qmimo.errors import QmimoError
from qmimo.link.link import Link, check_link, sampled
from qmimo.reception.burst import Burst
from qmimo.reception.decoding.detection import detect_frame
from qmimo.reception.estimation.estimate import estimate_channel
from qmimo.reception.front_end.reader import Reader
from qmimo.reception.front_end.tuning import Tuning
from qmimo.reception.model import Estimate
from qmimo.reception.options import checked_options
from qmimo.reception.receiver import checked_samples, frame_of
from qmimo.reception.results import Frame


def estimate(link: Link, samples: Array, **options: Any) -> Estimate:
    """Learn the channel, the noise and the users' carriers from one frame.

    Args:
        samples: (time, antennas). The first pilot peaks on the first sample. What follows the frame is ignored.
        options: Those of `Receiver`; ``estimator`` and ``adc_bits`` matter here.
    """
    link, burst = _burst_of(link, samples, Tuning.taken_from(options))
    return estimate_channel(link, burst, checked_options(link, options))


def detect(link: Link, samples: Array, estimate: Estimate, detector: Any = "umpa", **options: Any) -> Frame:
    """Detect and decode one frame, given what `estimate` learnt from it, or an `Estimate` made by hand.

    Args:
        samples: As for `estimate`.
        detector, options: As for `Receiver`.

    >>> from qmimo import Uplink
    >>> link = Link(users=2, taps=4, payload_symbols=64)
    >>> (sent,) = Uplink(link, antennas=32, ebn0=10, adc_bits=1).frames(1)
    >>> frame = detect(link, sent.samples, estimate(link, sent.samples))
    >>> [packet.payload for packet in frame.packets] == sent.payloads
    True
    """
    if not isinstance(estimate, Estimate):
        raise QmimoError(f"estimate must be a qmimo.Estimate, not {type(estimate).__name__}")
    link, burst = _burst_of(link, samples, Tuning.taken_from(options))
    chosen = checked_options(link, {**options, "detector": detector})
    return frame_of(link, burst, estimate, detect_frame(link, burst, estimate, chosen))


def _burst_of(link: Link, samples: Array, tuning: Tuning) -> tuple[Link, Burst]:
    """The link with its samples per symbol settled, and the frame that starts on the first of the ``samples``."""
    check_link(link)
    if link.staggered:
        raise QmimoError("the users of a staggered link have no frame in common; Receiver finds and decodes each burst")
    link, samples = sampled(link, tuning.sample_rate, tuning.samples_per_symbol), checked_samples(samples, tuning)
    if len(samples) < link.frame_samples - 1:
        raise QmimoError(f"a frame of this link has {link.frame_samples} samples, but only {len(samples)} were given")
    limits.check_antennas(samples.shape[1], link.frame_samples)
    reader = Reader(link, samples.shape[1], tuning)
    reader.append(samples[: link.frame_samples + reader.reach])
    raw = reader.raw(0, link.frame_symbols) if reader.filtered else None
    return link, Burst(reader.read(0, link.frame_symbols, bands=2), raw=raw)
