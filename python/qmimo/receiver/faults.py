"""Naming the antennas that are not sound."""

import numpy as np

from qmimo.adc.survey import Survey
from qmimo.arrays import Array
from qmimo.dsp.filters import correlate
from qmimo.link.link import Link

# The share of values at the extremes of an ADC that is driven about 6 dB too hard, by its bits.
_CLIPPING = {1: 2.0, 2: 0.65, 3: 0.37, 4: 0.2, 5: 0.12, 6: 0.08}


def adc_faults(seen: Survey) -> dict[int, str]:
    """The faults that show in the samples alone."""
    power = seen.power.tolist()
    live = sorted(level for level in power if level > 0)
    if not live:
        return dict.fromkeys(range(len(power)), "dead")
    typical, too_many = live[len(live) // 2], _CLIPPING.get(seen.bits, 0.05)
    full_scale = (seen.high - seen.low).max() / 2 if seen.bits else np.inf
    off_centre = seen.mean - (0.5 + 0.5j) * (seen.high.max() + seen.low.min()) * (0 < seen.bits <= 8)
    shift = np.abs(off_centre.view(float)).reshape(-1, 2).max(1).tolist()
    faults = {}
    for antenna, (level, clipped) in enumerate(zip(power, seen.clipped.tolist())):
        if level == 0:
            faults[antenna] = "dead"
        elif shift[antenna] > 0.45 * full_scale:
            faults[antenna] = "saturated by DC offset"
        elif level < 0.06 * typical or (seen.bits > 1 and level < 0.4 * typical and clipped > 0.95):
            faults[antenna] = "weak"  # at worst it reaches only the two innermost levels
        elif clipped > too_many:
            faults[antenna] = "clipping"
    return faults


def pilot_faults(link: Link, samples: Array, noise_share: Array, deaf: Array) -> dict[int, str]:
    """The faults that show in how well each antenna hears the pilots."""
    snr = (1 / noise_share - 1).tolist()
    heard = sorted(value for value, lost in zip(snr, deaf.tolist()) if not lost)
    faults = {antenna: "weak" for antenna, value in enumerate(snr) if heard and value < 0.05 * heard[len(heard) // 2]}
    lost = np.flatnonzero(deaf)
    for antenna in lost.tolist():
        faults[antenna] = "no signal"
    if 0 < len(lost) <= 16:
        for antenna, delay in zip(lost.tolist(), _delays(link, samples[:, lost])):
            if delay:
                faults[antenna] = "late"
    return faults


def _delays(link: Link, samples: Array) -> list[int]:
    """For each antenna, the delay at which the pilots clearly stand out, or 0."""
    lags = min(link.frame_symbols - link.pilot_length, 2048)
    if lags < 8 * link.taps:
        return [0] * samples.shape[1]
    samples = np.nan_to_num(samples[: link.pilot_length + lags], posinf=0, neginf=0).astype(complex)
    samples -= samples.mean(0)
    samples /= np.maximum(np.abs(samples).max(0), 1e-30)
    energy = np.cumsum((np.abs(correlate(link.pilots[:, :8], samples, lags)) ** 2).sum(1), 0, float)
    windows = energy[link.taps :] - energy[: -link.taps]
    looks = link.taps * min(link.users, 8)
    clear = windows.max(0) > np.median(windows, 0) * (1 + 7 / looks**0.5 + 10 / looks)
    return ((windows.argmax(0) + 1) * clear).tolist()
