"""Each antenna's ADC, learnt from the frame, and the Gaussian observation that stands in for it."""

from typing import NamedTuple

import numpy as np

from qmimo.adc.survey import survey
from qmimo.arrays import Array
from qmimo.reception.detectors.joint import likelihood as lane
from qmimo.reception.detectors.joint.samples import Samples
from qmimo.reception.estimation.tones import tone_signal
from qmimo.reception.observation import Observation

# How far one sample's uncertainty may exceed the mean, in units of the stand-in's noise. The equaliser assumes that
# all are equal, and the loop through it would otherwise have a gain above one.
_MOST_LOCAL_DOUBT = 0.5
_LEAST_NOISE = 2e-6  # of the antenna's power: what float32 can follow
_LEAST_GAIN = 0.05  # Bussgang's, for an antenna that is stuck in one cell
_UNRESOLVED = 1e-4  # cells that hide less than this share of a sample's precision are taken as added noise
_GAUSSIAN_ROWS, _GAUSSIAN_STEPS = 512, 6  # enough to learn each ADC's threshold and input power to a few per cent
_GAUSSIAN_TOLERANCE = 0.02
# The pilots' noise less the distortion is a small difference of large numbers. So the thermal noise starts at no less
# than this share of their noise, and this much more over the number of paths, since few paths make it less Gaussian.
_FIRST_THERMAL, _FEW_PATHS_THERMAL = 0.03, 0.6
# The relative errors of the first noise, the distortion and the symbols' doubt, which decide how far noise is learnt.
_NOISE_ERROR, _DISTORTION_ERROR, _DOUBT_ERROR = 0.2, 0.3, 0.3
_NOISE_STEPS = (-0.7, 3.0)  # the least and the most that one step adds to the noise, as a share of it
_MOST_DC_STEP = 0.3  # standard deviations of a sample about its prediction
_IQ_PRECISION = 100.0  # of the prior on IQ imbalance: an image 20 dB down
_MISFIT = 3.0  # times the distortion, over the paths cubed: a fit to the errors counted at 1 bit with few paths
# Weak paths dither the ADC, so that errors show as doubt: if there are so many times the paths by amplitude as by
# power, and the misfit is well under this.
_WEAK_PATHS, _BLIND_MISFIT = 1.5, 0.25
_BOTH = 1 + 1j  # the same value for I and Q


class Doubt(NamedTuple):
    """The variance of a sample's prediction is ``steady`` + ``symbols``·``local``.

    Attributes:
        steady: (2, antennas): from the channel and the interference, before the payload and in it.
        symbols: (antennas,): from the symbols, as the equaliser took it to be throughout.
        local: (time,): how the symbols' doubt is spread over time, about a mean of one.
    """

    steady: Array
    symbols: Array
    local: Array


class Converters:
    """The antennas in use. Each ADC's input is z + iq·conj(z) + dc + noise, scaled to about unit power.

    The rest of the detector sees only z plus Gaussian noise. That stand-in starts as Bussgang's, and `refit` draws it
    anew around each better prediction of z. The predictions that come in leave out the background.

    Attributes:
        payload_start: The sample at which the payload begins.
        weight: (2, antennas): one over the stand-in's noise power, before the payload and in it.
        colour: The density of that noise in the signal's band, over its mean density.
        residual: (time, antennas): the stand-in less the last prediction, times ``weight``.
        curvature: (time, antennas made even): how much each sample tells, or None while all count the same.
        seen: (time,): the share of the antennas whose sample was not lost.
        gain: (antennas,): from z to the units of the samples.
        paths: How many equal ones the paths of all users amount to.
        misfit: How far the model is to be doubted, from 0 to 1/2: much, for a coarse ADC and few paths.
        blindness: From 0 to 1: how far it is then as sure of its wrong symbols as of its right ones.
        damping: The share of the way to a new stand-in that `refit` goes.
    """

    def __init__(self, observation: Observation, samples: Samples) -> None:
        self.payload_start = start = int(samples.waveform.peaks[observation.link.payload_start])
        self._parts = (slice(0, start), slice(start, None))
        unit = self._measure_cells(samples, bool(observation.estimate.array.adc_bits))
        self._power, gain, self._distortion = self._fit_gaussian()
        self._linear *= (1 / gain).astype(np.float32)
        self.gain = gain * unit
        self._background = None if samples.background is None else samples.background / self.gain.astype(np.float32)
        self._tones = samples.tones

        # Only a sum of many paths has a Gaussian error. With few, a coarse ADC's samples can be fitted too well: the
        # noise would seem to vanish, and the next scores would overshoot.
        tap_powers = observation.estimate.tap_powers
        self.paths = tap_powers.sum() ** 2 / np.sum(tap_powers**2)
        self._least_noise = np.maximum(self._distortion / 2 / self.paths**2, _LEAST_NOISE)
        self.misfit = min(_MISFIT * float(np.mean(self._distortion)) / self.paths**3, 0.5)
        dithered = np.sqrt(tap_powers).sum() ** 2 / tap_powers.sum() > _WEAK_PATHS * self.paths
        self.blindness = min(self.misfit / _BLIND_MISFIT, 1) ** 2 if dithered else 1.0
        self.assume_noise(self._power if samples.noise_power is None else samples.noise_power / self.gain**2)
        self.residual = np.empty_like(self._linear)
        self.curvature: Array | None = None
        self.colour = self.damping = 1.0

    def _measure_cells(self, samples: Samples, on_a_grid: bool) -> Array:
        """Scale the samples to unit power, and find the edges of their cells. Gives the unit, (antennas,)."""
        grid = survey(samples.values)
        step, unit = grid.step * (samples.quantized and on_a_grid), np.sqrt(grid.power)
        self._levels = levels = samples.values - samples.dc
        levels *= (1 / unit).astype(np.float32)
        self._table = table = np.zeros((lane.TABLE_ROWS, len(unit)), np.complex64)
        table[lane.HALF_STEP], table[lane.IQ] = _BOTH * step / 2 / unit, samples.iq
        # The outermost levels stand for everything beyond them. So do those of unquantized samples that clip.
        inward = np.maximum(step / 2, 1e-5 * unit) if samples.quantized else -lane.MISSING * unit
        table[lane.LOWEST] = (_BOTH * (grid.low + inward) - samples.dc) / unit
        table[lane.HIGHEST] = (_BOTH * (grid.high - inward) - samples.dc) / unit
        self._two_levels = grid.high - grid.low < 1.5 * step

        self._linear = levels - table[lane.IQ] * levels.conj() if samples.iq.any() else levels.copy()
        self.seen = np.ones(len(levels))
        if (lost := _lost(samples.values, step, grid.low)) is not None:
            levels[lost], self._linear[lost], self.seen = _BOTH * lane.MISSING, 0, 1 - lost.mean(axis=1)
        return unit

    def _fit_gaussian(self) -> tuple[Array, Array, Array]:
        """Learn DC as if the inputs were Gaussian. Gives their power, the Bussgang gain and the distortion."""
        payload = self._levels[self._parts[1]]
        levels = np.ascontiguousarray(payload[:: max(1, len(payload) // _GAUSSIAN_ROWS)])
        zeros, scores = np.zeros((2, *levels.shape), np.complex64)
        local, curvatures = np.zeros(len(levels), np.float32), np.empty(levels.shape, np.float32)
        table, power = self._table, np.ones(levels.shape[1])
        for _ in range(_GAUSSIAN_STEPS):
            table[lane.NOISE] = _BOTH * power
            sums = _total(lane.score_rows(levels, zeros, zeros, local, table, scores, curvatures))
            table[lane.DC] += (dc_step := _dc_step(sums))
            # Two levels hide the power, and leave it at one.
            ratio = _lanes(sums[lane.SCORE_POWER]) / np.maximum(_lanes(sums[lane.CURVATURE]), 1e-9)
            ratio = np.where(self._two_levels, 1, ratio.clip(0.3, 3))
            power *= ratio
            if max(np.abs(dc_step).max(), np.abs(ratio - 1).max()) < _GAUSSIAN_TOLERANCE:
                break
        count = np.maximum(_lanes(sums[lane.SEEN]) / 2, 1)
        levels = np.where(levels.real < lane.MISSING / 2, levels, 0)
        gain = np.maximum(np.sum((levels * scores.conj()).real, axis=0) / count, _LEAST_GAIN)
        # The pilots' DC is already out of the levels, so what mean they have left is the signal's.
        table[lane.DC] -= levels.sum(axis=0) / count / gain
        distortion = 2 * count / np.maximum(_lanes(sums[lane.CURVATURE]), 1e-3) - power
        return power, gain, np.maximum(distortion, 0)

    @property
    def band_weight(self) -> Array:
        """(antennas,), float32: one over the density of the stand-in's noise, in the payload and the signal's band."""
        return (self.weight[1] / self.colour).astype(np.float32)

    def without_background(self) -> Array:
        """The stand-in, (time, antennas), less what other bursts put in it."""
        return self._linear if self._background is None else self._linear - self._background

    def assume_noise(self, noise: Array) -> None:
        """Start from this power, (antennas,), of thermal noise and distortion together."""
        noise = np.maximum(noise, _LEAST_NOISE)
        least = (_FIRST_THERMAL + _FEW_PATHS_THERMAL / self.paths) * noise
        self._table[lane.NOISE] = _BOTH * np.maximum(noise - self._distortion, least)
        self.weight = np.tile(1 / noise, (2, 1))

    def compare(self, predicted: Array) -> None:
        """Take a prediction, (time, antennas), and leave the stand-in as it is."""
        if self._background is not None:
            predicted = predicted + self._background
        if self.seen.min() < 1:
            np.copyto(self._linear, predicted, where=self._levels.real > lane.MISSING / 2)
        np.subtract(self._linear, predicted, out=self.residual)
        self.residual *= self.weight[1].astype(np.float32)

    def refit(self, predicted: Array, doubt: Doubt) -> float:
        """Learn noise, DC and IQ imbalance against a new prediction, and draw the stand-in anew.

        Returns:
            The log-likelihood of the samples, each predicted without its own help.
        """
        if self._background is not None:
            predicted = predicted + self._background
        if self.curvature is None:
            self.curvature = np.zeros((len(predicted), (predicted.shape[1] + 1) & ~1), np.float32)
        table, sums = self._table, np.zeros(())
        table[lane.SYMBOL_DOUBT] = _BOTH * doubt.symbols
        table[lane.MOST_DOUBT] = _BOTH * (doubt.symbols + _MOST_LOCAL_DOUBT / self.weight[1])
        for rows, weight, steady in zip(self._parts, self.weight, doubt.steady):
            table[lane.STEADY_DOUBT], table[lane.WEIGHT] = _BOTH * steady, _BOTH * weight
            shared = (predicted[rows], self._linear[rows], doubt.local[rows], table, self.residual[rows])
            part = _total(lane.score_rows(self._levels[rows], *shared, self.curvature[rows]))
            variance = self._stand_in_noise(part)
            weight += self.damping * (1 / variance - weight)
            table[lane.NEW_NOISE], table[lane.SHARE] = _BOTH * variance, _BOTH * self.damping / variance / weight
            lane.relinearise_rows(*shared)
            sums = sums + part
        self._learn(sums, doubt.symbols)
        self._refit_tones(predicted)
        return float(_lanes(sums[lane.LOG_LIKELIHOOD]).sum())

    def _refit_tones(self, predicted: Array) -> None:
        """Tones were first fitted to the ADCs' output, where they have another gain, and harmonics."""
        if self._background is not None and self._tones is not None:
            change = tone_signal(self._linear - predicted, self._tones)
            self._background += change
            for rows, weight in zip(self._parts, self.weight):
                self.residual[rows] -= change[rows] * weight.astype(np.float32)

    def _stand_in_noise(self, sums: Array) -> Array:
        """The thermal noise, and what the quantizer hides of each sample's precision."""
        table, precision = self._table, np.maximum(_lanes(sums[lane.PRECISION]), 1e-9)
        hidden = np.maximum(precision / np.maximum(_lanes(sums[lane.CURVATURE]), 1e-4 * precision) - 1, 0)
        rounding = 2 / 3 * table[lane.HALF_STEP].real ** 2 * (hidden < _UNRESOLVED)
        return table[lane.NOISE].real + hidden * _lanes(sums[lane.SEEN]) / precision + rounding

    def _learn(self, sums: Array, doubt: Array) -> None:
        """One Newton step towards the most likely noise, DC and IQ imbalance, given the symbols' mean ``doubt``."""
        table = self._table
        curvature, noise = _lanes(sums[lane.CURVATURE]), table[lane.NOISE].real
        change = (_lanes(sums[lane.SCORE_POWER]) - curvature) / np.maximum(_lanes(sums[lane.CURVATURE_SLOPE]), 1e-9)
        # Any error in the doubt would pass for noise, so the step is weighed against how well the pilots knew it.
        unknown = (_NOISE_ERROR * noise + _DISTORTION_ERROR * self._distortion) ** 2
        change = change.clip(-2 * noise, 6 * noise) * unknown / (unknown + (_DOUBT_ERROR * doubt) ** 2)
        # Until the symbols are fitted anew, a step meets the whole of the stand-in's weight.
        damping = self.damping / (1 + doubt * self.weight[1])
        step = damping * _dc_step(sums)
        table[lane.DC] += step / np.maximum(np.abs(step) / (_MOST_DC_STEP * np.sqrt(noise + doubt)), 1)
        table[lane.IQ] += damping * sums[lane.IMAGE] / (curvature * self._power / 2 + _IQ_PRECISION)
        table[lane.NOISE] = _BOTH * np.maximum(noise * (1 + np.clip(change / noise, *_NOISE_STEPS)), self._least_noise)

    def output_gain(self, signal_power: Array) -> Array:
        """`gain` now that the users have this power on each antenna: two levels let the scale of z wander."""
        power = signal_power + self._table[lane.NOISE].real
        return self.gain * np.where(self._two_levels & (self._background is None), np.sqrt(self._power / power), 1)


def _total(sums: Array) -> Array:
    return sums.sum(axis=0, dtype=complex)


def _lanes(sums: Array) -> Array:
    """I's and Q's sums together."""
    return sums.real + sums.imag


def _dc_step(sums: Array) -> Array:
    score, curvature = sums[lane.SCORE], sums[lane.CURVATURE] + _BOTH
    return score.real / curvature.real + 1j * score.imag / curvature.imag


def _lost(samples: Array, step: Array, low: Array) -> Array | None:
    """Which samples are the zeros that replace lost ones, (time, antennas); None if there are none."""
    lost = samples == 0
    if not lost.any():
        return None
    cells = low / np.where(step > 0, step, 1)
    has_zero = (step > 0) & (np.abs(cells - cells.round()) < 0.1)
    if has_zero.any():
        from scipy.ndimage import binary_opening

        # Where zero is a level, only a run of it on all antennas, too long for chance, is a loss.
        run = binary_opening(lost.all(axis=1), np.ones(2 + 32 // samples.shape[1], bool))
        lost[:, has_zero] = run[:, None]
    return lost if lost.any() else None
