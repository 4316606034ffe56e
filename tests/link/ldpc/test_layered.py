from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from qmimo.link.ldpc import transport_code
from qmimo.link.ldpc.layered import decode_block


def noisy(rate, ebn0_db, frames, coded_bits=4096):
    """The code, random messages, and their true LLRs on AWGN."""
    rng = np.random.default_rng(0)
    code = transport_code(8 * int(coded_bits * rate / 8), coded_bits, rate, 2)
    bits = rng.integers(0, 2, (frames, code.info_bits))
    mean = 4 * rate * 10 ** (ebn0_db / 10)
    return code, bits, rng.normal(mean * (2.0 * np.array([code.encode(row) for row in bits]) - 1), np.sqrt(2 * mean))


def failures(decode, bits, llrs):
    return sum((decode(row) != sent).any() for row, sent in zip(llrs, bits))


def iterations(code, llrs):
    graph, bits = code.graph, np.empty(code.block_bits, np.uint8)
    return decode_block(llrs, code._positions[0], code._edges, code._bounds, graph.lifting, graph.info_columns, bits)


def plain_decode(code, llrs):
    """Layered belief propagation with the exact tanh rule, on true LLRs."""
    graph = code.graph
    beliefs = np.zeros(graph.columns * graph.lifting)
    beliefs[code._positions[0]] = -llrs
    beliefs[code.block_bits : graph.info_columns * graph.lifting] = 1e3
    rows = [row[:, :1] * graph.lifting + (row[:, 1:] + np.arange(graph.lifting)) % graph.lifting for row in graph.rows]
    messages = [np.zeros(row.shape) for row in rows]
    for _ in range(20):
        for row, message in zip(rows, messages):
            incoming = beliefs[row] - message
            soft = np.tanh(incoming / 2) + 1e-20
            message[:] = 2 * np.arctanh(np.clip(soft.prod(axis=0) / soft, -1 + 1e-12, 1 - 1e-12))
            beliefs[row] = incoming + message
    return beliefs[: code.info_bits] < 0


@pytest.mark.parametrize(("rate", "ebn0_db", "coded_bits"), [(0.34, 0.4, 1024), (0.5, 1.0, 200), (0.9, 3.9, 1024)])
def test_within_a_tenth_of_a_decibel_of_exact_belief_propagation(rate, ebn0_db, coded_bits):
    code, bits, llrs = noisy(rate, ebn0_db, 100, coded_bits)
    exact = failures(lambda row: plain_decode(code, row), bits, llrs)
    assert 10 < exact < 70
    assert failures(code.decode, *noisy(rate, ebn0_db + 0.1, 100, coded_bits)[1:]) <= exact


@pytest.mark.parametrize("scale", [1e-300, 1e-6, 0.3, 1, 7, 1e30, 1e300])
def test_the_scale_does_not_matter(scale):
    code, bits, llrs = noisy(0.5, 1.4, 30)
    assert failures(code.decode, bits, llrs * scale) == 0


@pytest.mark.parametrize("certain", [np.inf, 1e30])
def test_certain_erased_and_broken_llrs(certain):
    code, bits, llrs = noisy(0.5, 2.5, 10)
    signs = 2.0 * np.array([code.encode(row) for row in bits]) - 1
    kind = np.random.default_rng(1).random(llrs.shape)
    llrs = np.select([kind < 0.3, kind < 0.5, kind < 0.55], [certain * signs, 0, np.nan], llrs)
    assert failures(code.decode, bits, llrs.astype(np.float32)) == 0
    assert failures(code.decode, bits, certain * signs) == 0
    assert failures(code.decode, bits, np.where(kind < 0.35, 0, certain * signs)) == 0


def test_a_wrong_infinity_is_overruled():
    code, bits, llrs = noisy(0.5, 4, 10)
    llrs[:, 100] = -np.inf * (2.0 * np.array([code.encode(row)[100] for row in bits]) - 1)
    assert failures(code.decode, bits, llrs) == 0


@pytest.mark.parametrize("value", [0, np.nan])
def test_no_information_gives_zeros_at_once(value):
    code, llrs = transport_code(2048, 4096, 0.5, 2), np.full(4096, float(value))
    assert not code.decode(llrs).any()
    assert iterations(code, llrs) == 1


@pytest.mark.parametrize("rate", [0.34, 0.5, 0.9])
def test_it_stops_early_on_clean_and_on_hopeless_blocks(rate):
    code, _, clean = noisy(rate, 20, 10)
    assert {iterations(code, llrs) for llrs in clean} == {1}
    assert np.mean([iterations(code, llrs) for llrs in noisy(rate, -4, 10)[2]]) < 6


def test_threads_share_one_code():
    code, bits, llrs = noisy(0.5, 1.6, 64)
    with ThreadPoolExecutor(4) as pool:
        assert np.array_equal(list(pool.map(code.decode, llrs)), bits)
