"""Placing the link's taps over the channel's response."""

import numpy as np

from qmimo.arrays import Array
from qmimo.dsp.columns import normalise
from qmimo.dsp.filters import correlate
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
