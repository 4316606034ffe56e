"""Following the channel through the frame, from the symbols decided so far.

Motion, a clock that runs fast or slow, and pilots that are too short all leave the pilots' estimate wrong for the
payload, and one remedy serves them all. A value and a slope are fitted to each tap over a window that ends at the
latest decision; they predict the channel for the next few symbols, which are decided in turn. The slopes tell how fast
the channel changes, and so how long the window may be. At the end each span is equalised again, with the fit whose
window lies best around it. An interferer's paths move too, so it is learnt again from what each fit leaves.
"""

import math
from typing import NamedTuple

import numpy as np

from qmimo.adc.quantizer import DISTORTION
from qmimo.arrays import Array
from qmimo.dsp.filters import convolve, correlate
from qmimo.dsp.jit import as_complex64
from qmimo.dsp.toeplitz import solve_taps
from qmimo.link.link import Link
from qmimo.reception.alphabet import alphabet_of, measured_variance
from qmimo.reception.detectors.posterior import gaussian_posterior, moments
from qmimo.reception.estimation.directions import factorise, whitened
from qmimo.reception.observation import Span
from qmimo.reception.pilots import ramp, training_on, with_slopes
from qmimo.reception.tracking.phase import PhaseTracker
from qmimo.reception.tracking.spanning import Stretch, WhiteFrame, partition, stretch

# Taps are added on both sides for a clock that is this far off, up to a limit.
_CLOCK_ERROR, _MOST_LEAD = 500e-6, 32
# The rate of change is the slopes' size over the values', per symbol. A Doppler spread f has a rate of 4.4·f.
_FIRST_RATE, _LEAST_RATE, _MOST_RATE = 2e-3, 1e-6, 2e-2
_RATE_STEP = 2.0
# A straight line misses the channel by 0.025·(rate·window)⁴ of its power, and noise costs 2.5·unknowns/window of
# itself. Their sum is least at window⁵ = this·unknowns·noise/(power·rate⁴).
_BALANCE = 25.0
_LEAST_WINDOW, _MOST_WINDOW, _MOST_TURN = 48, 16384, 1.5
# The longest window over which an interferer is taken to keep its directions.
_MOST_INTERFERED = 512
_STEPS_PER_WINDOW, _SPANS_PER_WINDOW, _LEAST_STEP = 5, 3, 16
# The prior lets this share of a tap's power appear on its neighbours, and of the array's on a row that had none.
_SPILL = 0.01
# Of a row's power: float32 cannot tell a smaller residual from rounding.
_NOISE_FLOOR = 1e-5
# Decisions follow the strongest antenna, and a coarse ADC's output looks like a constellation. That antenna would
# seem ever cleaner, so with this much distortion a row's noise stays at what the pilots showed.
_COARSE = 0.1
# The solver stops when what is left to gain is this share of the error that noise causes in one user's taps.
_TOLERANCE = 0.02
# Times that a still channel is fitted to the whole frame. The second has better decisions, and knows the empty taps.
_STILL_ROUNDS = 2


def most_slide(link: Link) -> int:
    """How many symbols a user's timing may slide in a frame, and still be followed."""
    return min(1 + math.ceil(_CLOCK_ERROR * link.frame_symbols), _MOST_LEAD)


class _Fit(NamedTuple):
    """A channel that changes linearly over the ``length`` symbols from ``first``.

    Attributes:
        value, slope: (taps, users, rows). The slope multiplies `ramp`.
        profile: (taps, users): the power of each tap, summed over rows, with that of its error.
        columns: (rows, interferers), as in `WhiteFrame`.
        noise: (rows,), with the fit's own error. It and the ``profile`` are for rows whitened by the ``columns``.
        rate: (users,).
        window: The length that suits this rate and noise.
    """

    value: Array
    slope: Array
    profile: Array
    columns: Array
    noise: Array
    rate: Array
    first: int
    length: int
    window: float

    def at(self, time: float) -> Array:
        return self.value + self.slope * np.float32(ramp(time - self.first, self.length))


class ChannelTracker:
    """Tracks one frame.

    Attributes:
        phase: Follows each user's carrier, so that the taps need not.
    """

    def __init__(self, frame: WhiteFrame) -> None:
        link, estimate, self._lead = frame.link, frame.estimate, most_slide(frame.link)
        self.phase, self._frame, self._taps = PhaseTracker(link, estimate), frame, link.taps + 2 * self._lead
        self._length = frame.length + self._lead
        self._rows = frame.with_interference(-self._lead, frame.length + self._lead)  # the last rows are zeros
        self._longest = _MOST_INTERFERED if frame.columns.size else _MOST_WINDOW
        self._live, self._present = self._rows.any(axis=0), estimate.users.present
        self._least_noise = np.zeros(len(self._live))
        if DISTORTION[estimate.array.effective_bits] > _COARSE:
            self._least_noise = estimate.noise_power / (estimate.noise_power + estimate.channel_error + 1e-60)
        # A tap's slope under a clock error comes from the other taps, falling with their distance.
        nearness = 1 / (1 + np.subtract.outer(np.arange(self._taps), np.arange(self._taps)) ** 2)
        self._nearness = nearness / nearness.sum(axis=0)
        # What is known of each symbol as it arrives, with its rotation: its mean and variance.
        self._symbols = np.zeros((len(self._rows), link.users), np.complex64)
        self._symbols[: link.pilot_length] = frame.pilots
        self._doubt = np.zeros(self._symbols.shape, np.float32)
        self._rotation = np.ones((link.payload_symbols, link.users), np.complex64)
        self._fits, self._predictions, self._done = [self._pilots_fit()], list[Span](), 0

    def predictions(self, stop: int) -> list[Span]:
        """Decide and fit in turn, at least as far as payload symbol ``stop``.

        Each span was equalised before its own symbols were fitted, so it shows fairly how good the tracking is.
        """
        link = self._frame.link
        while self._done < min(stop, link.payload_symbols):
            fit = self._fits[-1]
            step = max(_LEAST_STEP, int(min(fit.window / _STEPS_PER_WINDOW, fit.length / 2)))
            part = stretch(link, self._done, min(self._done + step, link.payload_symbols))
            self._predictions.append(self._span(part, fit, self.phase))
            self._decide(part, self._predictions[-1])
            self._done, end = part.own.stop, min(link.payload_start + part.own.stop + self._taps, self._length)
            self._fits.append(self._refit(fit, max(end - int(fit.window), 0), end))
        return self._predictions

    def spans(self) -> list[Span]:
        """The whole payload, in spans that each have the fit whose window lies best around them."""
        link, spans = self._frame.link, []
        self.predictions(link.payload_symbols)
        firsts, lengths, windows = np.array([(fit.first, fit.length, fit.window) for fit in self._fits[1:]]).T
        size = np.median(windows[len(windows) // 2 :]) / _SPANS_PER_WINDOW
        for part in partition(link, 0, link.payload_symbols, size):
            middle = link.payload_start + (part.own.start + part.own.stop) / 2
            best = self._fits[1 + np.argmin((1 + ramp(middle - firsts, lengths) ** 2) / lengths)]
            spans.append(self._span(part, best, self._rotation[part.rows]))
        return spans

    def refitted(self, spans: list[Span]) -> list[Span]:
        """A still channel's ``spans`` again, with one fit to all their decisions. It cannot slip, as tracking can."""
        link, fit = self._frame.link, self._fits[0]
        parts = [Stretch(span.rows, span.keep) for span in spans]
        for _ in range(_STILL_ROUNDS):
            for part, span in zip(parts, spans):
                self._decide(part, span)
            fit = self._refit(fit._replace(rate=np.full(link.users, _LEAST_RATE)), 0, self._length)
            self.phase = PhaseTracker(link, self._frame.estimate)
            spans = [self._span(part, fit, self.phase) for part in parts]
        return spans

    @property
    def moving(self) -> bool:
        """Whether the channel changes by more than the noise in a frame."""
        fit = self._fits[-1]
        change = (fit.rate * self._frame.link.frame_symbols) ** 2 @ fit.profile.sum(axis=0)
        return bool(change > fit.noise[self._live].sum())

    def _pilots_fit(self) -> _Fit:
        link, columns = self._frame.link, self._frame.columns
        value = np.pad(self._frame.channel.swapaxes(1, 2), ((self._lead, self._lead), (0, 0), (0, 0)))
        profile, rate = _power(value).sum(axis=2), np.full(link.users, _FIRST_RATE)
        window = max(link.payload_start, _STEPS_PER_WINDOW * _LEAST_STEP) + _LEAST_STEP + self._taps
        value = whitened(value, columns, 0.5)
        return _Fit(value, 0 * value, profile, columns, np.ones(len(columns)), rate, 0, link.pilot_length, window)

    def _span(self, part: Stretch, fit: _Fit, phase: PhaseTracker | Array) -> Span:
        start, weights = self._frame.link.payload_start, (fit.noise**-0.5).astype(np.float32)
        channel = whitened(fit.at(start + (part.own.start + part.own.stop) / 2), fit.columns) * weights
        rows = whitened(self._rows[start + part.rows.start : start + part.rows.stop + self._taps - 1], fit.columns)
        return self._frame.span(part, rows * weights, as_complex64(channel.swapaxes(1, 2)), phase)

    def _decide(self, part: Stretch, span: Span) -> None:
        """Note a span's soft decisions. Those in its later margin stand until the next span replaces them."""
        alphabet, later = alphabet_of(self._frame.link), slice(part.keep.start, None)
        variance = measured_variance(alphabet.tables, span.linear[part.keep], span.linear_variance)
        means, doubt = moments(gaussian_posterior(alphabet.points, span.linear[later], variance), alphabet.points)
        start = self._frame.link.payload_start
        self._rotation[part.own.start : part.rows.stop] = span.rotation[later]
        self._symbols[start + part.own.start : start + part.rows.stop] = means * span.rotation[later] * self._present
        self._doubt[start + part.own.start : start + part.rows.stop] = doubt * self._present

    def _refit(self, last: _Fit, first: int, stop: int) -> _Fit:
        """One step of expectation-maximisation from the ``last`` fit, on the rows from ``first`` to ``stop``."""
        length, users = stop - first, len(last.rate)
        spread, heard = (
            self._nearness @ last.profile,
            _power(whitened(last.value, last.columns)).sum(axis=(0, 1)) + 1e-12,
        )
        prior = np.concatenate([last.profile + _SPILL * spread, spread * (last.rate * length) ** 2 / 12], 1) + 1e-12
        share = np.maximum(heard / heard.sum(), _SPILL / len(heard))  # each row's part of the prior
        fitted, columns, left = self._solve(last, slice(first, stop), prior, last.noise / share)

        # How far the samples, and not the prior, settle each tap.
        settled = 1 - 1 / (1 + prior[..., None] * (length * share / last.noise))
        unknowns = settled.sum(axis=(0, 1))
        noise = np.maximum(left / np.maximum(length - unknowns, length / 4), self._least_noise)
        # The rows were weighted to equal noise, and one that now fits exactly must not outvote the rest.
        noise = np.maximum(noise * (1 + unknowns / length), noise @ self._live / max(self._live.sum(), 1) / 2 + 1e-12)
        power, expected = _power(whitened(fitted, columns)).sum(axis=2), prior * (settled @ share)
        profile = (power + np.maximum(prior - expected, 0))[:, :users]
        growth = np.sqrt(power.sum(axis=0) / expected.sum(axis=0))[users:]  # MacKay's rule
        rate = _within(last.rate * _within(growth, 1 / _RATE_STEP, _RATE_STEP), _LEAST_RATE, _MOST_RATE)
        window = max(
            min(_best_window(rate, profile, unknowns @ noise), self._longest), 2 * unknowns.max(), 2 * self._taps
        )
        value, slope = fitted[:, :users] * self._present[:, None], fitted[:, users:] * self._present[:, None]
        return _Fit(value, slope, profile, columns, noise, rate, first, length, window)

    def _solve(self, last: _Fit, window: slice, prior: Array, ridge: Array) -> tuple[Array, Array, Array]:
        """The values and slopes, (taps, 2·users, rows), that fit a ``window``; and the columns and energy left over."""
        rows, taps, first = self._rows[window].copy(), self._taps, window.start
        if first:  # the symbols before the window reach into it
            before = self._symbols[max(first - taps, 0) : first]
            rows[: taps - 1] -= convolve(before, last.at(first), len(before), min(taps - 1, len(rows)))
        symbols, _, length, gram, _ = training_on(with_slopes(self._symbols[window]), taps, len(rows))
        doubt = self._doubt[window].sum(axis=0)
        gram[taps - 1] += np.diag(np.concatenate([doubt, doubt]))
        guess = last.at(first + length / 2), last.slope * np.float32(length / last.length)
        fitted, white = (
            as_complex64(whitened(np.concatenate(guess, axis=1), last.columns)),
            whitened(rows, last.columns),
        )
        tolerance, prior = last.noise * taps * _TOLERANCE, np.ascontiguousarray(prior)
        explained, _ = solve_taps(
            symbols, length, gram, correlate(symbols, white, taps, 0), prior, ridge, tolerance, fitted
        )
        if not self._frame.columns.size:
            energy = _power(rows).sum(axis=0)
            return fitted, last.columns, np.maximum(energy - explained, _NOISE_FLOOR * energy)
        fitted = whitened(fitted, last.columns, 0.5)
        residual = rows - convolve(symbols, fitted, 0, length)
        noise, columns = factorise(residual, length)
        columns /= np.sqrt(noise[self._live].mean() + 1e-30)
        return fitted, columns, _power(whitened(residual, columns)).sum(axis=0)


def _best_window(rate: Array, profile: Array, noise: float) -> float:
    """The length that balances a line's misfit against the ``noise`` that the unknowns take up, summed over them."""
    bend = rate**4 @ profile.sum(axis=0)
    return max(min((_BALANCE * noise / bend) ** 0.2, _MOST_TURN * (profile.sum() / bend) ** 0.25), _LEAST_WINDOW)


def _power(values: Array) -> Array:
    return (values * values.conj()).real.astype(float)


def _within(values: Array, low: float, high: float) -> Array:
    return np.minimum(np.maximum(values, low), high)  # np.clip takes many times as long
