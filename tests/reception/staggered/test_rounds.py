"""The compiled round of separation, and the finder's kernels, against dense matrices and NumPy."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from qmimo.link.constellations import named_constellation
from qmimo.reception.staggered import finder, rounds
from qmimo.reception.staggered.rounds import Scene, before_rounds, next_round, noise_rows, white_power
from qmimo.reception.staggered.soft_symbols import GAIN, PHASE, Script, aim, new_loop, soft_symbols

TIME, PILOTS, NOISE = 150, 20, 0.3
POINTS = named_constellation("qpsk").astype(np.complex64)
SCENES = given(st.integers(1, 3), st.integers(2, 5), st.integers(5, 11), st.integers(0, 99))


def gaussian(random, *shape):
    return (random.normal(0, 0.5**0.5, (*shape, 2)) @ [1, 1j]).astype(np.complex64)


def delayed(symbols, taps):
    """(time, taps·bursts): the convolution matrix."""
    padded = np.pad(symbols, ((0, TIME - len(symbols)), (0, 0)))
    return np.hstack([np.eye(TIME, k=-tap) @ padded for tap in range(taps)])


def scene_of(bursts, taps, width, seed, edges=(0, 60, TIME)):
    """Bursts whose channels are known only roughly, and a whitener that does not quite fit their noise."""
    random, starts = np.random.default_rng(seed), 7 * np.arange(bursts)
    since = np.arange(TIME)[:, None] - starts
    sent, channels = random.choice(POINTS, since.shape) * (since >= 0), gaussian(random, taps, bursts, width) / taps
    rows = delayed(sent, taps) @ channels.reshape(-1, width) + NOISE * gaussian(random, TIME, width)
    script = Script(sent * (since < PILOTS), (since >= PILOTS).view(np.uint8), starts)
    prior, loops = channels + 0.05 * gaussian(random, *channels.shape), np.array([new_loop(0, 1e-8, 0)] * bursts)
    beliefs = prior, np.full(bursts, 10.0), loops, np.zeros(bursts, bool)
    scene = Scene(POINTS, rows.astype(np.complex64), script, *beliefs, np.array(edges), TIME - 20)
    return scene, (np.eye(width, dtype=np.float32) + 0.1 * gaussian(random, width, width)) / NOISE


def by_segment(scene, values):
    """The mean of each segment's unknown symbols, for each of its rows."""
    unknown, firsts = scene.script.unknown, scene.edges[:-1]
    sums = np.add.reduceat((values * unknown)[: TIME - len(scene.prior)], firsts)
    means = sums / np.maximum(np.add.reduceat(unknown, firsts, dtype=int), rounds.FEWEST_SYMBOLS)
    return np.repeat(means, np.diff(scene.edges), 0)


@settings(max_examples=10)
@SCENES
def test_the_equaliser_is_the_lmmse_estimate_given_the_other_symbols(bursts, taps, width, seed):
    scene, whitener = scene_of(bursts, taps, width, seed, (0, TIME))
    last, white = before_rounds(scene), scene.prior @ whitener
    seen, noise = rounds._equalised(scene, last, whitener)
    matrix = sum(np.kron(np.eye(TIME, k=-tap), white[tap].T) for tap in range(taps))
    variance = last.soft.variances.sum(0) / scene.script.unknown.sum(0) + rounds.LEAST_VARIANCE
    inverse = np.linalg.inv(matrix.conj().T @ matrix + np.diag(np.tile(1 / variance, TIME)))
    change = (inverse @ matrix.conj().T @ (last.residual @ whitener).ravel()).reshape(TIME, bursts)
    error, inner = inverse.diagonal().real.reshape(TIME, bursts), slice(40, -40)
    assert_allclose(seen[inner], (last.soft.means + change / (1 - error / variance))[inner], atol=0.02)
    assert_allclose(noise[inner], (error / (1 - error / variance))[inner], rtol=0.01)


@pytest.mark.parametrize("promised", [0.01, 0.2])
def test_symbols_that_scatter_more_than_promised_are_decided_with_more_caution(promised):
    (scene, _), random = scene_of(2, 3, 5, 0), np.random.default_rng(1)
    script, noise = scene.script, np.full((TIME, 2), promised, np.float32)
    seen = script.known + random.choice(POINTS, noise.shape) * script.unknown + 0.3 * gaussian(random, TIME, 2)
    soft = soft_symbols(POINTS, script, seen, noise, scene.loops, scene.length)
    allowed = rounds.SURPRISE * by_segment(scene, abs(seen - soft.means) ** 2 + soft.variances)
    expected = soft_symbols(POINTS, script, seen, np.maximum(noise, allowed), scene.loops, scene.length)
    assert_allclose(rounds._decided(scene, seen, noise).noise, (expected if promised < 0.1 else soft).noise, rtol=1e-4)


@settings(max_examples=10)
@SCENES
def test_channels_are_a_weighted_least_squares_fit_about_the_beliefs(bursts, taps, width, seed):
    scene, whitener = scene_of(bursts, taps, width, seed)
    now, prior, whole = next_round(scene, before_rounds(scene), whitener), scene.prior.reshape(-1, width), TIME - taps
    means, variances = now.soft.means, now.soft.variances
    trust = np.where(scene.script.unknown, np.maximum(1 - by_segment(scene, variances) / rounds.USELESS, 0), 1)[:whole]
    doubt, rooted = np.sum(variances[:whole] * trust, 0), delayed(means[:whole] * trust**0.5, taps)
    misfit = delayed(means[:whole] * trust, taps).conj().T @ (scene.rows - delayed(means, taps) @ prior)
    misfit -= np.tile(doubt, taps)[:, None] * prior
    energy = np.sum(abs(rooted[:, :bursts]) ** 2, 0) + doubt + rounds.LEAST_VARIANCE
    change = np.mean(abs(misfit @ whitener).reshape(taps, bursts, width) ** 2, (0, 2)) / energy**2 - 1 / energy
    weights = 1 / np.maximum(change, 1 / scene.weights)
    step = np.linalg.solve(rooted.conj().T @ rooted + np.diag(np.tile(weights + doubt, taps)), misfit)
    # The solver stops within one unit of the noise's energy.
    assert (np.linalg.norm(rooted @ (now.channels.reshape(-1, width) - prior - step), axis=0) < 2 * NOISE).all()
    assert_allclose(now.weights, weights + energy, rtol=1e-3)
    assert now.doubt == pytest.approx(by_segment(scene, variances).max(), rel=1e-3)
    assert_allclose(now.residual, scene.rows - delayed(means, taps) @ now.channels.reshape(-1, width), atol=1e-4)

    still_open = now.channels * variances[:whole].sum(0)[:, None] ** 0.5
    assert_allclose(noise_rows(now), np.vstack([now.residual[:whole], *still_open]), atol=1e-4)
    assert white_power(now, whitener) == pytest.approx(
        np.sum(abs(noise_rows(now) @ whitener) ** 2) / whole / width, 1e-3
    )


def test_a_scene_that_does_not_fit_is_refused():
    scene, _ = scene_of(2, 3, 5, 0)
    for wrong in ({"rows": scene.rows[1:]}, {"weights": np.ones(1)}, {"edges": np.array([0, TIME + 1])}):
        with pytest.raises(ValueError, match="do not fit"):
            before_rounds(scene._replace(**wrong))


def test_a_new_loop_is_aimed_at_the_phase_and_gain_of_its_pilots():
    script, loop = scene_of(2, 3, 5, 0)[0].script, new_loop(0.3, 1e-6, 10)
    seen = script.known * 1.4 * np.exp(0.7j + 0.3j * (np.arange(TIME)[:, None] - script.starts))
    aim(loop, script, 1, seen.astype(np.complex64), np.full(seen.shape, 1e-6, np.float32))
    assert_allclose(loop[[PHASE, GAIN]], [0.7, 1.4], atol=1e-3)


@pytest.mark.parametrize("antennas", [1, 5, 19])
def test_beams_are_the_strongest_principal_components(antennas):
    random = np.random.default_rng(antennas)
    rows = gaussian(random, 200, 2 * antennas) @ gaussian(random, 2 * antennas, 2 * antennas) + 3
    first = rows[:, :antennas]
    components = np.linalg.svd((first - first.mean(0)) / first.std(0), False)[0][:, :16][:, ::-1]
    overlaps = abs(components.conj().T @ finder._beams(rows, antennas)) / len(rows) ** 0.5
    assert_allclose(overlaps, np.eye(len(overlaps)), atol=1e-2)


@pytest.mark.parametrize(("width", "frequency", "tone"), [(1, 0, 0), (4, 62, 9), (8, 30, 0)])
def test_the_law_of_chance_comes_from_the_other_frequencies(width, frequency, tone):
    power = np.random.default_rng(width).exponential(size=(21, 64)) + tone * (np.arange(64) == frequency)
    sums = np.lib.stride_tricks.sliding_window_view(np.roll(power, -frequency, 1), width, axis=0).sum(2)
    start = 3 + sums[3 : 12 - width, 0].argmax()
    around = sums[start - 1 : start + 2, 4:-3]
    level = max(around.mean(), width * np.median(power[:, frequency]))
    expected = sums[start, 0] / level, max(around.mean() ** 2 / around.var(), 1)
    assert_allclose(finder._against_chance(power, (3, 11), width, frequency, 3), expected, rtol=1e-5)
