"""From a frame and its `Estimate` to the `Observation` on which detectors work."""

import math
from dataclasses import replace

import numpy as np

from qmimo.adc.quantizer import DISTORTION
from qmimo.dsp.columns import correct
from qmimo.link.link import Link
from qmimo.reception.alphabet import alphabet_of
from qmimo.reception.burst import Burst
from qmimo.reception.estimation.clipping import can_restore, without_clipping
from qmimo.reception.estimation.estimate import user_snr
from qmimo.reception.estimation.tones import tone_signal
from qmimo.reception.front_end.reader import rows_of
from qmimo.reception.model import Antennas, Estimate, Users
from qmimo.reception.observation import Observation
from qmimo.reception.pilots import are_weak
from qmimo.reception.tracking.bursts import around_bursts
from qmimo.reception.tracking.channel import ChannelTracker, most_slide
from qmimo.reception.tracking.phase import PhaseTracker
from qmimo.reception.tracking.scatter import Symptoms, badness, block_scatter, symptoms
from qmimo.reception.tracking.spanning import WhiteFrame, partition

# By how much tracking must lower the symbols' `badness`.
_GAIN = 0.02
# A frame that is evenly bad may have lost its channel at once, or have alike users and a coarse ADC. In the first case
# tracking gains so much within so many symbols.
_TRIAL_GAIN, _TRIAL_SYMBOLS = 0.15, 256
# Damage to more than this share of the payload may be motion, even if it looks like bursts.
_MOST_HIT = 0.5
# With fewer 1-bit antennas, decisions copy the strongest one's signs, and so cannot improve a still channel.
_ENOUGH_SIGNS = 16
# An offset that was tracked is taken to be right within so many radians over the frame.
_KNOWN_TURN = 0.3
# The offset with which a payload begins is that over so many symbols.
_FIRST_SYMBOLS = 256
# A signal is split if the second band holds this share of it, as at the ends of the carrier range.
_SPLIT = 0.15


def observe(link: Link, burst: Burst, estimate: Estimate, track: bool = True) -> Observation:
    """Whiten, filter and equalise a frame and, if ``track``, follow the carriers and whatever else changes in it."""
    burst.check(link)
    estimate.check(link, (burst.antennas, burst.samples.shape[1]))
    if estimate.array.clipped:
        burst = without_clipping(link, burst)
    if burst.gain is not None and not _gain_matters(link, estimate.array):
        burst = replace(burst, gain=None)
    if estimate.array.tones is not None:
        burst = _with_tones_as_background(burst, estimate)
    frame, tracker = WhiteFrame(link, burst, estimate), PhaseTracker(link, estimate)
    spans = [
        frame.still_span(part, tracker if track else np.ones((part.rows.stop - part.rows.start, link.users), "F"))
        for part in partition(link, 0, link.payload_symbols)
    ]
    still = Observation(link, burst, estimate, spans, tracker.offsets, False)
    return _mended(still, frame) if track else still


def _gain_matters(link: Link, array: Antennas) -> bool:
    """Whether the ADC's gain varies and the symbols' size carries bits. Elsewhere `Burst.gain` would only add noise."""
    sizes = np.abs(link.constellation)
    return bool(DISTORTION[array.effective_bits] and not array.clipped and not np.allclose(sizes, sizes[0]))


def _mended(still: Observation, frame: WhiteFrame) -> Observation:
    """``still``, or a better observation if its symbols show that the pilots' estimate does not hold for them."""
    link, best, seen = still.link, still, _symptoms(still, still)
    if any((seen.uneven, seen.growing, seen.misfit)) and (bursts := around_bursts(frame, still.spans)):
        array = still.estimate.array
        if bursts.power and not array.clipped and can_restore(still.burst, array.adc_bits):
            return observe(link, still.burst, replace(still.estimate, array=replace(array, clipped=True)))
        estimate = _with_more_interference(still.estimate, bursts.power)
        best = replace(still, estimate=estimate, spans=bursts.spans, drifting=True)
        if bursts.power > 0 and bursts.share < _MOST_HIT and not _symptoms(best, still).growing:
            return best
    whole = link.payload_symbols, _GAIN
    informative = still.estimate.array.effective_bits != 1 or still.burst.antennas >= _ENOUGH_SIGNS
    if best is not still:
        return _tracked(still, best, [whole])
    if seen.growing:
        return _tracked(still, _refitted(still) if informative else still, [whole])
    if seen.errors and informative and are_weak(link, _bands_of(still)):
        still = _with_tracked_carriers(still)
        return _tracked(still, _refitted(still), [whole]) if seen.misfit else _refitted(still)
    return _tracked(still, still, [(_TRIAL_SYMBOLS, _TRIAL_GAIN), whole]) if seen.misfit else still


def _symptoms(observation: Observation, still: Observation) -> Symptoms:
    alphabet, estimate = alphabet_of(still.link), still.estimate
    scatter, coarse = block_scatter(alphabet, observation.spans), DISTORTION.item(estimate.array.adc_bits) > 0
    return symptoms(alphabet.tables, scatter, still.spans[0].linear_variance, estimate.users.present, coarse)


def _bands_of(still: Observation) -> int:
    """Between how many bands of rows some user's signal is split."""
    channel, noise, antennas = still.estimate.channel, still.estimate.noise_power, still.burst.antennas
    if len(noise) == antennas:
        return 1
    return 1 + bool((user_snr(channel[:, antennas:], noise[antennas:]) > _SPLIT * user_snr(channel, noise)).any())


def _tracker_of(still: Observation) -> ChannelTracker:
    link, burst = still.link, still.burst
    return ChannelTracker(WhiteFrame(link, _lengthened(link, burst), _on_all_rows(still.estimate, burst)))


def _refitted(still: Observation) -> Observation:
    """``still`` with its decisions as further pilots."""
    tracker = _tracker_of(still)
    spans = tracker.refitted(still.spans)
    return replace(still, spans=spans, offsets=tracker.phase.offsets)


def _tracked(still: Observation, rival: Observation, tests: list[tuple[int, float]]) -> Observation:
    """``still`` with a tracked channel, if that beats the ``rival`` in all ``tests``: (symbols, least gain)."""
    link, burst, estimate, alphabet = still.link, still.burst, still.estimate, alphabet_of(still.link)
    tracker = _tracker_of(still)
    for count, gain in tests:
        tracked, untracked = (
            badness(alphabet, block_scatter(alphabet, spans, count)[:, estimate.users.present])
            for spans in (tracker.predictions(count), rival.spans)
        )
        if not tracked < untracked - gain:
            return rival
    return Observation(link, burst, estimate, tracker.spans(), tracker.phase.offsets, tracker.moving)


def _with_tracked_carriers(still: Observation) -> Observation:
    """``still`` with the offsets with which its payload began, which the tracker's first short spans could not find."""
    users, head = still.estimate.users, still.spans[0].rotation[:_FIRST_SYMBOLS].astype(complex)
    offsets = np.angle(np.sum(head[1:] * head[:-1].conj(), axis=0))
    variance = (_KNOWN_TURN / still.link.frame_symbols) ** 2 + (offsets - still.offsets) ** 2  # more if they drift
    users = Users(offsets, np.minimum(users.carrier_variance, variance), users.present)
    return replace(still, estimate=replace(still.estimate, users=users))


def _with_tones_as_background(burst: Burst, estimate: Estimate) -> Burst:
    background, rows = 0 if burst.background is None else burst.background, burst.samples.shape[1]
    dc = np.pad(estimate.array.dc, (0, rows - len(estimate.array.dc)))
    centred = correct(burst.samples - background, dc, np.zeros_like(dc), np.ones(rows), np.full(rows, np.inf))
    return replace(burst, background=background + tone_signal(centred, np.asarray(estimate.array.tones)))


def _with_more_interference(estimate: Estimate, power: float) -> Estimate:
    """``estimate`` with interference of this ``power`` over the noise added to what it reports."""
    if not power:
        return estimate
    before = estimate.array.interference_db
    decibels = 10 * math.log10(power + (0 if before is None else 10 ** (before / 10)))
    return replace(estimate, array=replace(estimate.array, interference_db=round(decibels, 2)))


def _lengthened(link: Link, burst: Burst) -> Burst:
    """``burst`` with the rows past its end, if its raw samples hold them. A slow clock puts the last symbols there."""
    if burst.raw is None:
        return burst
    (count, width), raw = burst.samples.shape, burst.raw
    more = rows_of(link, raw, min(count + most_slide(link), int((len(raw.samples) - raw.first) / raw.period)))[count:]
    background = None if burst.background is None else np.vstack([burst.background, 0 * more[:, :width]])
    gain = None if burst.gain is None else np.pad(burst.gain, (0, len(more)), "edge")
    return replace(burst, samples=np.vstack([burst.samples, more[:, :width]]), background=background, gain=gain)


def _on_all_rows(estimate: Estimate, burst: Burst) -> Estimate:
    """``estimate`` with a second band that it left out. That held no signal then, but will when the timing slides."""
    if len(estimate.noise_power) == burst.samples.shape[1]:
        return estimate
    array, columns = estimate.array, estimate.array.interference
    return replace(
        estimate,
        channel=np.hstack([estimate.channel, 0 * estimate.channel]),
        noise_power=np.tile(estimate.noise_power, 2),
        channel_error=np.tile(estimate.channel_error, 2),
        array=replace(
            array,
            dc=np.hstack([array.dc, 0 * array.dc]),
            iq=np.tile(array.iq, 2),
            interference=None if columns is None else np.kron(np.eye(2), columns),
        ),
    )
