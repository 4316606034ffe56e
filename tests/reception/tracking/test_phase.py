import numpy as np
import pytest

from frames import known_timing, receive, simulate
from qmimo import Estimate, Link, detect, estimate
from qmimo.reception.alphabet import alphabet_of
from qmimo.reception.model import Users
from qmimo.reception.tracking.likelihood import BLOCK, PHASES, block_likelihoods, level_for, phase_tables
from qmimo.reception.tracking.phase import PhaseTracker, sparsity_of
from qmimo.reception.tracking.phase_line import Expected, Line, best_line
from qmimo.reception.tracking.phase_path import _BENDING, Belief, Model, _filter, _smoothed
from qmimo.reception.tracking.steps import stepping_phase


@pytest.mark.parametrize("modulation", ["bpsk", "qpsk", "16qam"])
def test_the_table_is_the_likelihood_of_the_phase(modulation):
    alphabet = alphabet_of(Link(users=1, taps=1, payload_symbols=128, modulation=modulation))
    tables, random, variance, offset = phase_tables(alphabet), np.random.default_rng(2), 1.6**-5, 0.01
    level = level_for(tables, variance)
    still = random.choice(alphabet.points, 1000) + random.normal(0, (variance / 2) ** 0.5, 2000).view(complex)
    symbols = (still * np.exp(1j * offset * np.arange(1000)))[:, None].astype(np.complex64)
    got = block_likelihoods(symbols, 0, offset, tables.values[level], tables.facts[level, 0])
    assert got.shape == (-(-1000 // BLOCK), 2 * PHASES)

    turned = alphabet.points[:, None] * np.exp(2j * np.pi * np.arange(PHASES) / (PHASES * alphabet.symmetry))
    exact = np.log(np.exp(-(abs(still[:, None, None] - turned) ** 2) / variance).sum(1) + 1e-4).sum(0)
    summed = got.sum(0)[:PHASES]
    np.testing.assert_allclose(summed - summed[0], exact - exact[0], atol=0.15 * np.ptp(exact))


@pytest.mark.parametrize("slope", [-0.9, 0.013, 0.4])
@pytest.mark.parametrize("strength", [0.6, 20])
def test_pruning_keeps_the_best_line(slope, strength):
    blocks, cells = np.arange(100)[:, None], np.arange(2 * PHASES)
    noise = np.tile(np.random.default_rng(3).normal(0, 0.5, (100, PHASES)), 2)
    ridge = strength * np.cos(2 * np.pi * (cells - 5 - slope * blocks) / PHASES)
    likelihoods, spread = (ridge + noise).astype(np.float32), 0.3

    def score(phase, slope):
        path = np.floor(phase + 0.5 + int(slope * 65536) / 65536 * blocks).astype(int) % PHASES
        return likelihoods[blocks, path].sum() - 0.5 * slope**2 / spread

    best = max(score(phase, 0.03 * trial) for phase in range(PHASES) for trial in range(-82, 83))
    assert score(*best_line(likelihoods, Expected(0.0, 3.0, 1e12, spread, 9.0))[:2]) == pytest.approx(best, abs=0.01)


@pytest.mark.parametrize("impairment", [{"carrier_offset": 2.5e-3}, {"phase_noise": 0.005}, {"clock_error": 20}])
def test_a_long_frame_loses_little_to_oscillators(impairment):
    link = Link(users=3, taps=10, payload_symbols=12_000, pilot_length=200)
    clean = receive(link, simulate(link, 16, -4.5, 3, 6, delay=1e-6)).ber
    assert 0 < receive(link, simulate(link, 16, -3.5, 3, 6, delay=1e-6, **impairment)).ber < clean


@pytest.mark.parametrize("wander", [0.0, 0.05])
def test_the_smoother_gives_the_mean_and_the_evidence_of_a_gaussian_process(wander):
    count, weight, start = 23, 2.0, Belief(15.0, 0.0, 2.0, 0.0, 0.01)
    time, seen = np.arange(count), 16 + np.random.default_rng(4).normal(0, 0.7, count)
    likelihoods = np.tile(-weight / 2 * (np.arange(PHASES) - seen[:, None]) ** 2, 2).astype(np.float32)
    record = np.zeros((count, 5))
    evidence, _ = _filter(likelihoods, Model(1.0, weight, wander), start, Line(16.0, 0.0, 0.0, 0.0, 0.0), record)

    bends, bending = np.maximum(time[:, None] - time - 1, 0), _BENDING * wander * min(wander * weight, 1) / 4
    prior = 2.0 + 0.01 * np.outer(time, time) + wander * np.minimum.outer(time, time) + bending * bends @ bends.T
    solved = np.linalg.solve(prior + np.eye(count) / weight, seen - 15)
    np.testing.assert_allclose(_smoothed(record, weight), 15 + prior @ solved, atol=1e-3)
    expected = -(seen - 15) @ solved / 2 - np.linalg.slogdet(np.eye(count) + weight * prior)[1] / 2
    assert evidence == pytest.approx(expected, abs=1e-2)


@pytest.mark.parametrize(("symbols", "drift"), [(2048, 5e-3), (12_000, 2e-3)])
def test_a_drifting_carrier_is_followed(symbols, drift):
    link = Link(users=2, taps=8, payload_symbols=symbols)
    assert known_timing(link, 8, 10, 8, carrier_drift=[drift, -drift]).ber == 0


def test_a_drifting_carrier_keeps_its_quadrant_when_decisions_serve_as_pilots():
    link = Link(users=4, taps=12, payload_symbols=2048, pilot_length=144)
    assert known_timing(link, 32, -3, 3, carrier_drift=[2e-3, -2e-3]).ber < 1e-3


@pytest.mark.parametrize("offset", [-0.004, -0.001, 3e-4, 0.002])
def test_a_saturated_burst_keeps_its_carrier(offset):
    random = np.random.default_rng(5)
    pilots = random.choice([-1.0, 1.0], (56, 1))
    link = Link(users=1, taps=1, payload_symbols=320, modulation="bpsk", coding="none", pilots=pilots, guard=0)
    for _ in range(10):
        labels = random.integers(2, size=320)
        sent = np.append(pilots, link.constellation[labels]) * np.exp(
            2j * np.pi * (offset * np.arange(376) + random.random())
        )
        samples = np.rint(2047 * (8 * (sent.view(float) + random.normal(0, 0.02, 752))).clip(-1, 1)).view(complex)
        frame = detect(link, samples, estimate(link, samples))
        np.testing.assert_array_equal(frame.llrs[0] > 0, labels ^ link.scrambler[0])


@pytest.mark.parametrize("scale", [0, 1e-12, 1e12])
def test_sparsity_counts_the_paths(scale):
    channel = np.ones((3, 5, 2)) * [2j * scale, 0]
    assert sparsity_of(channel.astype(np.complex64)) == pytest.approx(1 / 3 if scale else 0)


@pytest.mark.parametrize("offset", [0.003, -0.02, 0.04, -0.06])
def test_an_offset_that_a_short_sync_word_hardly_shows_is_not_taken_for_its_alias(offset):
    random, link = np.random.default_rng(6), Link(users=1, taps=1, payload_symbols=544, pilot_length=13, guard=0)
    known = Estimate(np.ones((1, 1, 1)), 0.08, users=Users(np.zeros(1), np.full(1, 0.022**2)))
    for _ in range(20):
        sent = random.choice(link.constellation, 544) * np.exp(
            1j * (offset * np.arange(7, 551) + random.normal(0, 0.1))
        )
        symbols = (sent + random.normal(0, 0.2, 1088).view(complex))[:, None].astype(np.complex64)
        tracker = PhaseTracker(link, known)
        tracker.follow(symbols, np.array([0.08]), 0, slice(0, 544))
        assert tracker.offsets[0] == pytest.approx(offset, abs=2e-3)


@pytest.mark.parametrize("modulation", ["bpsk", "qpsk", "8psk", "64qam"])
@pytest.mark.parametrize("variance", [0.0, 0.1, 1e6, np.nan])
def test_a_level_is_filled_as_defined(modulation, variance):
    alphabet = alphabet_of(Link(users=1, taps=1, payload_symbols=128, modulation=modulation))
    tables = phase_tables(alphabet)
    level = level_for(tables, variance)
    nominal, (reach, information) = 1.6 ** (3 - level), tables.facts[level]
    assert nominal == pytest.approx(np.clip(np.nan_to_num(variance), max(4e-3, tables.cell**2), 4), rel=0.27)
    axis = np.linspace(-reach, reach, 97)[1::2]
    turned = alphabet.points[:, None] * np.exp(1j * tables.cell * np.arange(PHASES))
    cells = (axis[:, None] + 1j * axis).reshape(-1, 1, 1)
    exact = np.log(np.exp(-(abs(cells - turned) ** 2) / nominal).sum(1) + 1e-4)
    np.testing.assert_allclose(tables.values[level, :-1], exact, atol=1e-3)
    slopes = (exact[:, 1] - exact[:, -1]) / 2
    assert information == pytest.approx(BLOCK * np.average(slopes**2, weights=np.exp(exact[:, 0])), rel=0.02, abs=1e-6)


@pytest.mark.parametrize(("time", "anchor"), [(300, 0), (300, 217), (5, 4)])
def test_the_stepping_phase_is_half_that_of_the_averaged_squares(time, anchor):
    random, points = np.random.default_rng(time), np.exp(0.3j) * np.array([1, -1], np.complex64)
    line = 0.4 + 0.01 * np.arange(time)
    symbols = random.choice(points, (time, 2)) * np.exp(1j * (line + 0.03 * np.arange(time)))[:, None]
    symbols = (symbols + random.normal(0, 0.2, (time, 4)).view(complex)).astype(np.complex64)
    squares = (symbols[:, 1] * np.exp(-1j * line) / points[0]) ** 2
    twice = np.unwrap(np.angle(np.convolve(squares, np.hanning(19))[9:-9]))
    exact = line + twice / 2 - np.pi * np.round(twice[anchor] / (2 * np.pi))
    np.testing.assert_allclose(stepping_phase(symbols, 1, (0.4, 0.01), points, anchor), exact, atol=1e-4)
