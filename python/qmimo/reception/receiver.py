"""The whole receiver, from samples to packets."""

from collections.abc import Generator, Iterable, Iterator
from contextlib import closing
from dataclasses import replace
from typing import Any

import numpy as np

from qmimo import limits
from qmimo.arrays import Array
from qmimo.cores import available_cores
from qmimo.errors import QmimoError
from qmimo.link.alone import alone
from qmimo.link.link import Link
from qmimo.reception.burst import Burst, Pending
from qmimo.reception.decoding.detection import SoftFrame, detect_frame
from qmimo.reception.estimation.estimate import estimate_channel
from qmimo.reception.front_end.tuning import Tuning
from qmimo.reception.model import Estimate
from qmimo.reception.options import Options, checked_options
from qmimo.reception.results import Frame, decode_packet
from qmimo.reception.stream import FrameStream
from qmimo.reception.workers import in_order

# Samples, on all antennas together, that are searched at a time. The thread that searched them decodes their frames,
# while they are still in its core's cache.
CHUNK_VALUES = 1 << 17


class Receiver:
    """Finds and decodes the frames of a link. It learns all else from the samples.

    Args:
        link: What the transmitters send.
        detector: ``umpa``, ``joint``, ``linear``, ``mrc`` or ``paper``; ``"module:function"``; or a function.
        workers: Threads that decode frames; by default, one for each core. The results do not depend on it.
        options: The fields of `Options`, which choose among the algorithms, and of `Tuning`, about the samples.
    """

    def __init__(self, link: Link, detector: Any = "umpa", *, workers: int | None = None, **options: Any) -> None:
        self._tuning = Tuning.taken_from(options)
        self.link, self._options = link, checked_options(link, {**options, "detector": detector})
        self._workers = available_cores() if workers is None else limits.whole_number("workers", workers, 1, 256)

    def decode(self, samples: Array | Iterable[Array]) -> Generator[Frame, None, None]:
        """The frames in complex (time, antennas) ``samples``, or in an iterable of such chunks, in order."""
        with closing(in_order(self._decode_batch, filter(None, self._batches(samples)), self._workers)) as batches:
            for frames in batches:
                yield from frames

    def _batches(self, samples: Array | Iterable[Array]) -> Iterator[list[Pending]]:
        tuning, stream, antennas = self._tuning, None, 0
        if tuning.sample_rate is None:  # an opened capture may know it
            tuning = replace(tuning, sample_rate=getattr(samples, "sample_rate", None))
        for given in [samples] if hasattr(samples, "shape") or not isinstance(samples, Iterable) else samples:
            chunk = checked_samples(given, tuning)
            if stream is None:
                stream, antennas = FrameStream(self.link, chunk.shape[1], tuning), chunk.shape[1]
            if chunk.shape[1] != antennas:
                raise QmimoError(f"a chunk has {chunk.shape[1]} antennas, after {antennas} in the first")
            rows = CHUNK_VALUES // antennas
            for first in range(0, len(chunk), rows):
                yield stream.push(chunk[first : first + rows])
        if stream is not None:
            yield stream.flush()

    def _decode_batch(self, batch: list[Pending]) -> list[Frame]:
        return decode_bursts(self.link, [pending.burst() for pending in batch], self._options)


def for_burst(link: Link, burst: Burst, options: Options) -> tuple[Link, Options]:
    """What the later stages take for this burst. On a staggered link, that is its own user's part."""
    if burst.user is None:
        return link, options
    if options.prior_llrs is not None:
        options = replace(options, prior_llrs=np.asarray(options.prior_llrs)[..., [burst.user], :])
    return alone(link, burst.user), options


def decode_bursts(link: Link, bursts: list[Burst], options: Options) -> list[Frame]:
    """Estimate, detect and decode bursts that `FrameStream` gave for this link.

    Each stage takes all of them before the next, and so finds its code in the core's cache.
    """
    if not bursts:
        return []
    links, own_options = zip(*(for_burst(link, burst, options) for burst in bursts))
    estimates = list(map(estimate_channel, links, bursts, own_options))
    softs = list(map(detect_frame, links, bursts, estimates, own_options))
    return list(map(frame_of, links, bursts, estimates, softs))


def frame_of(link: Link, burst: Burst, estimate: Estimate, soft: SoftFrame) -> Frame:
    """Decode the packets of a detected burst."""
    packets = [decode_packet(link, *user) for user in zip(soft.llrs, soft.metadata, soft.signs)]
    array = estimate.array
    return Frame(
        index=burst.index,
        sample=burst.sample,
        packets=packets,
        llrs=soft.llrs,
        symbols=soft.symbols,
        channel=soft.channel,
        noise_power=estimate.noise_power[: burst.antennas],
        adc_bits=array.adc_bits or None,
        faults=array.faults,
        interference_db=packets[0].interference_db,
        antenna_delays=array.delays,
    )


def checked_samples(samples: Any, tuning: Tuning) -> Array:
    """``samples`` as (time, antennas). Real ones will do where the signal lies at an intermediate frequency."""
    chunk = np.asarray(samples)
    if chunk.dtype.kind not in ("cfiu" if tuning.shift else "c") or chunk.ndim not in (1, 2):
        raise QmimoError(
            f"samples must be complex, of shape (time, antennas), not {chunk.dtype} of shape {chunk.shape}"
            + "; real ones need a shift" * (chunk.dtype.kind in "fiu" and not tuning.shift)
        )
    if chunk.ndim == 2 and chunk.shape[1] > limits.ANTENNAS:
        raise QmimoError(
            f"samples of shape {chunk.shape} are over the limit of {limits.ANTENNAS} antennas; time comes first"
        )
    return chunk[:, None] if chunk.ndim == 1 else chunk
