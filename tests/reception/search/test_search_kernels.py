"""The search's compiled code against its definitions in NumPy."""

import numpy as np
import pytest
from numpy.lib.stride_tricks import sliding_window_view
from numpy.testing import assert_allclose
from scipy import ndimage, stats

from qmimo import Link
from qmimo.reception.pilots import pilots_of
from qmimo.reception.search.alignment import delay_energies, margin
from qmimo.reception.search.carrier import lock_on
from qmimo.reception.search.cleaning import correlations
from qmimo.reception.search.offsets import bin_order, delay_spectra
from qmimo.reception.search.scan_kernels import Bank, bank_spectra, match_blocks, raise_heights, summits
from qmimo.reception.search.score import scoring_of, surprise
from qmimo.reception.search.timing import PHASES, best_phase

LINK = Link(users=2, taps=4, payload_symbols=64)


def noise(*shape):
    return (np.random.default_rng(shape).normal(size=(*shape, 2)) @ [0.5**0.5, 0.5**0.5 * 1j]).astype(np.complex64)


def power(values):
    return np.abs(values) ** 2


def plain_match(templates, rows, lags, delays):
    """(users, delays): for one block, each column's energy over its power under the template, summed."""
    rows = (rows - rows.mean(0)) / rows.std(0)
    columns = rows
    if lags:
        columns = np.stack([np.sum(np.roll(rows, -lag, 0) * rows.conj(), 1) for lag in range(1, lags + 1)], 1)
    windows = sliding_window_view(columns, len(templates), axis=0)[:delays]
    templates = templates if lags else np.repeat(templates[..., :1], rows.shape[1], 2)
    energies = power(np.einsum("dcn,nkc->kdc", windows, templates.conj())) / power(windows).mean(2)
    return energies.sum(2) / (1 if lags else rows.shape[1])


@pytest.mark.parametrize(("antennas", "lags"), [(1, 8), (5, 16), (19, 8), (1, 0), (11, 0)])
def test_the_scan(antennas, lags):
    size, length, weights = 128, 30, np.array([0.5, 0.3, 0.2])
    hop = size - length - len(weights) + 2
    templates = noise(length, 3, lags) if lags else np.repeat(noise(length, 3, 1), 8, 2)
    rows = (noise(hop + size + lags, antennas) + 2) * np.arange(1, antennas + 1)
    scores = match_blocks(Bank(bank_spectra(templates, size), 3, lags, length, size, hop, weights), rows, 2)
    for start in (0, hop):
        energies = plain_match(templates, rows[start:][: size + lags], lags, hop + 2)
        assert_allclose(scores[:, start:][:, :hop], sliding_window_view(energies, 3, axis=1) @ weights, rtol=2e-3)


@pytest.mark.parametrize("lines", [1, 3])
def test_heights_are_those_of_all_users_or_of_each(lines):
    bank, rows = Bank(bank_spectra(noise(30, 3, 8), 128), 3, 8, 30, 128, 99, np.ones(1)), noise(99 + 128 + 8, 5)
    scores, heights = match_blocks(bank, rows, 2).reshape(lines, -1, 198), noise(lines, 198).real.copy()
    expected = np.max([heights, (scores.mean(1) - 1) / 2, (scores.max(1) - 1) / 3], axis=0)
    raise_heights(bank, rows, (2.0, 3.0), heights)
    assert_allclose(heights, expected, atol=1e-5)
    with pytest.raises(ValueError, match="do not fit"):
        raise_heights(bank, rows[1:], (2.0, 3.0), heights)


@pytest.mark.parametrize(("phases", "reach"), [(1, 0), (1, 3), (2, 5)])
def test_summits_are_the_highest_nearby_in_their_block(phases, reach):
    heights = 2 * noise(phases, 3, 4 * 25).real
    blocks = heights.transpose(1, 2, 0).reshape(3, 4, -1)
    tops = (blocks > 1) & (blocks == ndimage.maximum_filter1d(blocks, 2 * reach + 1))
    lines, places = np.nonzero(tops.reshape(3, -1))
    assert_allclose(summits(heights, 25, reach), np.transpose([places / phases, blocks[tops], lines]))


def test_the_best_phase_is_the_peak_of_a_sinusoid_through_the_energies():
    rows = noise(LINK.pilot_length + 9, PHASES * 5)
    parts = np.einsum("dmn,nk->dkm", sliding_window_view(rows, LINK.pilot_length, axis=0), LINK.pilots.conj())
    held = sliding_window_view(power(parts).reshape(10, 2, PHASES, 5).sum((1, 3)), LINK.taps, axis=0).sum(2).max(0)
    expected = -np.angle(np.fft.fft(held)[1]) / (2 * np.pi) % 1
    assert best_phase(pilots_of(LINK).still, rows) == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("antennas", [1, 8, 13])
def test_the_spectra_of_delays(antennas):
    pilots, rows = noise(20), noise(23, antennas)
    windows = sliding_window_view(np.pad(rows, ((0, 2), (0, 0))), 20, axis=0)
    expected = np.fft.fftshift(power(np.fft.fft(windows * pilots.conj(), 64)).sum(1), 1)
    assert_allclose(delay_spectra(pilots, rows, 6, 64)[:, bin_order(64)], expected, rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("antennas", [1, 4, 12])
def test_the_correlations_that_tell_of_interference(antennas):
    rows = noise(418, antennas) + np.exp(0.3j * np.arange(418))[:, None] + 3
    for block, found in enumerate(correlations(rows, 2, 100)):
        part = rows[100 * block :]
        part = (part - part[:300:2].mean(0)) / part[:300:2].std(0)
        now = part[:300:2].conj()
        over_time = np.mean([power((part[lag:][:300:2] * now).mean(0))[:8] for lag in (11, 18)])
        beside = power((part[:300:2, 1:] * now[:, :-1]).mean(0))[:8].sum() / max(min(antennas - 1, 8), 1)
        assert_allclose(found, [over_time, beside], rtol=1e-3, atol=1e-6)


def test_the_energies_of_delays():
    delays, weights = LINK.taps + 2 * margin(LINK.taps), np.array([1, 0.5, 2])
    rows = noise(LINK.pilot_length + delays - 1, 3)
    parts = np.einsum("dmn,nk->dkm", sliding_window_view(rows, LINK.pilot_length, axis=0), LINK.pilots.conj())
    expected = power(parts) @ weights / LINK.pilot_length
    assert_allclose(delay_energies(pilots_of(LINK).still, rows, 0, weights), expected, rtol=1e-3)


@pytest.mark.parametrize(("length", "score"), [(13, 6), (13, 12), (64, 10), (64, 40)])
def test_surprise_bounds_the_exact_chance_of_one_correlation(length, score):
    exact = -stats.beta(1, length - 1).logsf(score / length)
    assert exact - 5 < surprise(float(score), (length - 1) / length, float(length)) < exact


def test_the_spread_of_the_score_allows_for_pilots_that_repeat():
    pilots = np.resize([1.0, -1.0], (40, 1))
    scoring = scoring_of(Link(users=1, taps=8, payload_symbols=64, pilots=pilots, profile="uniform"))
    scores = power(sliding_window_view(noise(20_000, 47), 40, axis=1) @ pilots[:, 0]).mean(1) / 40
    assert scoring.variance * scoring.repetition == pytest.approx(scores.var(), rel=0.1)


def test_the_offsets_errors_are_as_stated():
    pilots, offsets, errors = pilots_of(LINK), np.array([0.02, -0.01]), []
    sent = LINK.pilots * np.exp(1j * np.outer(np.arange(LINK.pilot_length), offsets))
    for taps, floor in zip(noise(100, 4, 2, 8) * LINK.tap_powers[..., None] ** 0.5, noise(100, pilots.still.rows, 8)):
        rows = 0.5 * floor + sum(np.pad(sent @ tap, ((lag, 3 - lag), (0, 0))) for lag, tap in enumerate(taps))
        found, variance = lock_on(pilots, (rows / rows.std(0)).astype(np.complex64), np.zeros(2)).carrier
        errors.append((found - offsets) ** 2 / variance)
    assert 0.5 < np.mean(errors) < 2
