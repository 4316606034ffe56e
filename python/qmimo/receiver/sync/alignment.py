"""Placing the link's taps over the channel's response."""

import numpy as np

from qmimo.arrays import Array
from qmimo.dsp.columns import normalise
from qmimo.dsp.filters import convolve, correlate
from qmimo.receiver.estimators.white import fit_taps, signal_power
from qmimo.receiver.pilots import Pilots
from qmimo.receiver.sync.carrier import Lock, lock_on, significant


def margin(pilots: Pilots) -> int:
    """How far, in symbols, `align` looks on either side."""
    return pilots.link.taps + 1


def align(pilots: Pilots, window: Array) -> tuple[int, Lock]:
    """Where the frame starts, counted from the place that the search gave, and the fit there.

    ``window`` holds the pilots' rows with `margin` more on both sides, centred and scaled to unit power.
    """
    link, reach = pilots.link, margin(pilots)
    start = _by_correlation(pilots, window, link.taps + 2 * reach)
    offsets, tried = np.zeros(link.users), {start}
    while True:
        rows = window[start : start + pilots.rows].copy()
        normalise(rows, False)
        lock = lock_on(pilots, rows, offsets)
        better = min(max(start + _by_residual(pilots, lock, reach), 0), 2 * reach)
        if better in tried or len(tried) > 3:
            return start - reach, lock
        start, offsets = better, significant(lock.carrier)
        tried.add(start)


def surprise_of_fit(pilots: Pilots, lock: Lock) -> float:
    """−ln of the chance that random pilots would explain the samples so well, even if all antennas heard the same.

    With short pilots this is the sharper test, because it is free of the side lobes that blur the search's score.
    """
    training, prior = lock.training, pilots.cautious_profile / pilots.link.users
    fit, rows = lock.fit, lock.residual + convolve(training.symbols, lock.fit.taps, 0, pilots.rows)
    for _ in range(3):
        noise = np.minimum(fit.noise, 0.98)
        correlation = correlate(training.symbols, rows, training.taps)
        fit = fit_taps(training, correlation, prior, signal_power(training, prior, noise), noise, fit.taps.copy())
    live = rows.any(0)
    left = (fit.noise * (1 - fit.freedom / pilots.rows))[live].mean() if live.any() else 1.0
    # Rows that hold only the pilots' weak tail are explained by any pilots, so they count for nothing.
    length = pilots.link.pilot_length
    taken = min(fit.freedom.max(), prior.size) / length
    if taken >= 1 or left >= 1 - taken:
        return 0.0
    return float(length * (taken * np.log(taken / (1 - left)) + (1 - taken) * np.log((1 - taken) / left)))


def _by_correlation(pilots: Pilots, window: Array, lags: int) -> int:
    """The likeliest start under the link's profile, with the pilots' side lobes taken as noise."""
    link = pilots.link
    parts = correlate(link.pilots, window, lags).view(np.float32)
    excess = np.einsum("lkm,lkm->lk", parts, parts) / (pilots.still.energy * window.shape[1])
    snr = pilots.cautious_profile * max((excess.sum() - excess.size) / link.users, 0.1)
    weights = snr / (1 + snr)
    return int(np.correlate(excess.ravel(), weights.ravel())[:: link.users].argmax())


def _by_residual(pilots: Pilots, lock: Lock, reach: int) -> int:
    """How far to move, judging by the fit, which is free of side lobes and so sees much weaker taps.

    The profile may be wrong, so a move is made wherever it gains more than it loses. Failing that, the first tap is
    moved up to where the response begins.
    """
    link, fit = pilots.link, lock.fit
    looks = link.users * len(fit.noise)
    free = 1 - fit.freedom.max() / pilots.rows
    # Each delay's energy over the noise's, less 1: inside the taps from the fit, and outside from its residual.
    outside = correlate(lock.training.symbols, lock.residual, link.taps + 2 * reach, -reach)
    power = (outside.real**2 + outside.imag**2) @ (1 / (fit.noise * (free * looks))) @ (1 / lock.training.energy) - 1
    power[reach : reach + link.taps] = inside = fit.evidence.sum(1) / (link.users * max(fit.weight.sum(), 1e-30))

    chance, whole = 4.5 / looks**0.5 + 6 / looks, inside.sum()
    harmless = min(0.01 * whole, 0.05 * pilots.rows / link.users)
    captured = np.correlate(power * (power > 0.6 * chance), np.ones(link.taps))
    enough = captured >= captured.max() - max(chance, harmless)
    if not enough[reach]:
        moves = np.flatnonzero(captured >= captured.max() - 0.5 * max(chance, harmless)) - reach
        return int(moves[np.abs(moves).argmin()])
    if whole * link.tap_powers[0].mean() < 3 * chance:
        return 0
    return int((inside > max(chance, 0.2 * harmless)).argmax())
