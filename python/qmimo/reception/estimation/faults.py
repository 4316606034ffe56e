"""Naming the antennas that are not sound."""

import numpy as np

from qmimo.adc.survey import Survey
from qmimo.arrays import Array, Bytes1, Complex1, Flags, Real1
from qmimo.dsp.columns import quantile
from qmimo.dsp.filters import correlate
from qmimo.dsp.jit import brief, routine
from qmimo.dsp.space import reals
from qmimo.link.link import Link
from qmimo.reception.estimation.fitting import Learnt

_NAMES = ("", "dead", "saturated by DC offset", "weak", "clipping", "no signal")
_SOUND, _DEAD, _SATURATED, _WEAK, _CLIPPING, _NO_SIGNAL = range(len(_NAMES))
# By bits: the share of values at the extremes of an ADC that is driven about 6 dB too hard.
_OVERDRIVEN = np.array([0.05, 2.0, 0.65, 0.37, 0.2, 0.12, 0.08] + [0.05] * 10)
# An offset, as a share of full scale, that leaves the signal too little room on one side.
_MOST_DC = 0.45
# A weak antenna's power, or its SNR, over the median: 12 and 13 dB under it.
_WEAK_POWER, _WEAK_SNR = 0.06, 0.05
# An antenna that reaches only the two innermost levels has nearly all its values at its extremes, and little power.
_INNERMOST_SHARE, _INNERMOST_POWER = 0.95, 0.4
# A signal with no noise sits at its extremes too, but its pilots' fit leaves less than this share.
_EXACT_FIT = 1e-3
# Antennas without a signal that are examined, and the delays at which their pilots are looked for.
_MOST_EXAMINED, _MOST_DELAY = 16, 2048
_CLEARER = 1.3


def antenna_faults(link: Link, samples: Array, adcs: Survey, dc: Array, learnt: Learnt) -> dict[int, str]:
    """The fault of each antenna that has one, from its ADC's survey and offset, and from how it hears the pilots."""
    codes = _fault_codes(adcs, dc, learnt.noise, learnt.misfit, learnt.deaf, any(learnt.present.tolist()))
    faults = {antenna: _NAMES[code] for antenna, code in enumerate(codes.tolist()) if code}
    lost = [antenna for antenna in faults if codes[antenna] == _NO_SIGNAL]
    if 0 < len(lost) <= _MOST_EXAMINED:
        rows = np.nan_to_num(samples[: link.pilot_length + _MOST_DELAY, lost], posinf=0, neginf=0).astype(complex)
        rows -= rows.mean(0)
        rows /= np.maximum(np.abs(rows).max(0), 1e-30)
        for antenna, late, mirrored in zip(lost, _clarity(link, rows), _clarity(link, rows.conj())):
            if max(late, mirrored) > 1:  # a preamble may be much like its own conjugate
                faults[antenna] = "conjugated" if mirrored > _CLEARER * late else "late"
    return faults


@routine
@brief
def _fault_codes(seen: Survey, dc: Complex1, noise: Real1, misfit: Real1, deaf: Flags, anyone: bool) -> Bytes1:
    """The arrays from ``noise`` on are those of `Learnt`, and ``anyone`` is whether any user is present."""
    antennas, low, high, full_scale = len(dc), np.inf, -np.inf, 0.0 if seen.bits else np.inf
    codes, dead, snr = np.empty(antennas, np.uint8), np.empty(antennas, np.bool_), reals(antennas, 0.0)
    for antenna in range(antennas):
        dead[antenna], snr[antenna] = seen.power[antenna] == 0, 1 / noise[antenna] - 1
        if not dead[antenna]:
            low, high = min(low, seen.low[antenna]), max(high, seen.high[antenna])
            full_scale = max(full_scale, (seen.high[antenna] - seen.low[antenna]) / 2)
    # Offset binary codes have no negative value, and their centre is not zero.
    centre = (high + low) / 2 if 0 < seen.bits <= 8 or low >= 0 else 0.0
    usual_power, usual_snr = quantile(seen.power, dead, 0.5), quantile(snr, deaf, 0.5)
    for antenna in range(antennas):
        power, clipped = seen.power[antenna] / usual_power, seen.clipped[antenna]
        quiet = power < _WEAK_POWER or (seen.bits > 1 and power < _INNERMOST_POWER and clipped > _INNERMOST_SHARE)
        if dead[antenna]:
            codes[antenna] = _DEAD
        elif max(abs(dc[antenna].real - centre), abs(dc[antenna].imag - centre)) > _MOST_DC * full_scale:
            codes[antenna] = _SATURATED
        elif not quiet and clipped > _OVERDRIVEN[seen.bits] and misfit[antenna] >= _EXACT_FIT:
            codes[antenna] = _CLIPPING
        elif anyone and deaf[antenna]:
            codes[antenna] = _NO_SIGNAL
        else:
            codes[antenna] = _WEAK if quiet or (anyone and snr[antenna] < _WEAK_SNR * usual_snr) else _SOUND
    return codes


def _clarity(link: Link, rows: Array) -> Array:
    """For each antenna, how far the pilots stand out at their best delay. Chance stays under 1."""
    lags, pilots = len(rows) - link.pilot_length, link.pilots[:, :8]
    if lags < 8 * link.taps:
        return np.zeros(rows.shape[1])
    energy = np.cumsum((np.abs(correlate(pilots, rows, lags + 1, -1)) ** 2).sum(1), 0, float)
    windows, looks = energy[link.taps :] - energy[: -link.taps], link.taps * pilots.shape[1]
    # A sum of so many exponential variables exceeds this with a chance of about exp(−15).
    return windows.max(0) / (np.median(windows, 0) * (1 + 7 / looks**0.5 + 10 / looks) + 1e-30)
