"""From a frame and its `Estimate` to the `Observation` on which detectors work."""

import numpy as np

from qmimo.dsp.columns import correct
from qmimo.dsp.filters import convolve, plain
from qmimo.link.link import Link
from qmimo.receiver.alphabet import alphabet_of
from qmimo.receiver.pilots import pilots_of
from qmimo.receiver.spanning import equalised_span, partition
from qmimo.receiver.stages import Burst, Estimate, Observation
from qmimo.receiver.tracking.drift import follow_drift, has_drifted
from qmimo.receiver.tracking.phase import PhaseTracker


def observe(link: Link, burst: Burst, estimate: Estimate, track: bool = True) -> Observation:
    """Weight the antennas, cancel the pilots' tail, filter, and, if ``track``, follow the carriers and clocks."""
    known, alphabet, frame = pilots_of(link), alphabet_of(link), plain(burst.samples)
    pilots = known.rotated(estimate.pilot_offsets).symbols
    # The estimate's error acts as noise too; without it the LLRs would be overconfident.
    noise = estimate.noise_power + estimate.channel_error
    weights = ((noise > 0) / np.sqrt(noise + (noise <= 0))).astype(np.float32)
    channel = plain(estimate.channel * weights[:, None])
    front_end = plain(estimate.dc), plain(estimate.iq), plain(weights)

    tracker, spans, drifting = PhaseTracker(known, alphabet, estimate), [], False
    for rows, keep in partition(link.payload_symbols, max(2048, 32 * link.taps), link.taps):
        first = link.payload_start + rows.start
        samples = correct(frame[first : link.payload_start + rows.stop + link.taps - 1], *front_end)
        if (tail := link.pilot_length + link.taps - 1 - first) > 0:
            samples[:tail] -= convolve(pilots, channel.transpose(0, 2, 1), first, tail)
        phase = tracker if track else np.ones((rows.stop - rows.start, link.users), np.complex64)
        spans.append(equalised_span(samples, channel, rows, keep, phase))
        if drifting := track and has_drifted(link, alphabet, spans[-1]):
            tracker = PhaseTracker(known, alphabet, estimate)
            spans = follow_drift(link, alphabet, correct(frame, *front_end), pilots, channel, tracker)
            break
    return Observation(link, burst, estimate, pilots, spans, tracker.offsets, drifting)
