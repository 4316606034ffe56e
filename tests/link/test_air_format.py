"""The air format against the standard's formulas and a plain transmitter."""

import zlib

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import plain_air
from qmimo import Link, QmimoError
from qmimo.link.gold import gold_sequence
from qmimo.link.packets import pack, to_labels, unpack
from qmimo.link.pulses import pulse_taps

MODULATIONS = ["bpsk", "qpsk", "8psk", "16qam", "64qam"]
KEYS = {"users": 3, "taps": 5, "payload_symbols": 301}


@pytest.mark.parametrize("seed", [0, 1, 1234567, 987654321, 2**31 - 1])
def test_gold_sequence(seed):
    wanted = plain_air.gold(seed, 20_000)
    for length in (0, 1, 383, 384, 385, 20_000):
        assert gold_sequence(seed, length).tolist() == wanted[:length]


@pytest.mark.parametrize("modulation", MODULATIONS)
def test_constellations_are_the_standards_and_gray_coded(modulation):
    points = Link(**KEYS, modulation=modulation).constellation
    assert_allclose(points, plain_air.Air(**KEYS, modulation=modulation).points, atol=1e-6)
    assert np.mean(abs(points) ** 2) == pytest.approx(1)
    distances = abs(points[:, None] - points) + 9 * np.eye(len(points))
    assert {int(a ^ b).bit_count() for a, b in np.argwhere(distances < 1.01 * distances.min())} == {1}


@pytest.mark.parametrize("scale", [1, 1e-200, 1e200])
def test_a_custom_constellation_is_scaled_but_neither_centred_nor_sorted(scale):
    link = Link(**KEYS, constellation=[[2 * scale, 0], [0, 0], [0, -2 * scale], [2 * scale, 2 * scale]])
    assert_allclose(link.constellation, [1, 0, -1j, 1 + 1j], atol=1e-6)
    assert (link.modulation, link.bits_per_symbol) == (None, 2)


@pytest.mark.parametrize("keys", [{}, {"taps": 1}, {"pilot_length": 33, "pilot_seed": 0}, {"pilot_seed": 99}])
def test_pilots(keys):
    assert_allclose(Link(**KEYS | keys).pilots, plain_air.Air(**KEYS | keys).pilots, atol=1e-6)


@pytest.mark.parametrize("coding", ["none", "crc32"])
@pytest.mark.parametrize("modulation", MODULATIONS)
def test_payload_symbols_are_a_plain_transmitters(modulation, coding):
    keys = KEYS | {"modulation": modulation, "coding": coding}
    link, air, random = Link(**keys), plain_air.Air(**keys), np.random.default_rng(0)
    full = air.random_payload(random)
    payloads = [full, full[:7], b""]
    assert link.payload_bytes == len(full)
    bits = np.stack([pack(link, payload, 0x1234) for payload in payloads])
    symbols = link.constellation[to_labels(link, bits)]
    for user, payload in enumerate(payloads):
        frame = air.symbols(user, payload, 0x1234)
        assert len(frame) == link.frame_symbols
        assert_allclose(symbols[:, user], frame[link.payload_start :][:301], atol=1e-6)
        wanted = (payload, True, 0x1234) if coding == "crc32" else (payload.ljust(len(full), b"\0"), None, None)
        assert unpack(link, bits[user] - 0.5) == wanted


def test_an_ldpc_packet_is_the_crc32_packet_in_fewer_bytes():
    link = Link(users=1, taps=1, payload_symbols=1000, modulation="bpsk", coding="ldpc", code_rate=0.5)
    assert link.payload_bytes == 62 - 10
    # The code is systematic, and its first two columns, of 64 bits here, are not sent.
    wanted = plain_air.to_bits(plain_air.packet(bytes(range(40)), 5, 62))[128:]
    assert pack(link, bytes(range(40)), 5)[: len(wanted)].tolist() == wanted


def test_the_packet_size_does_not_suffer_from_rounding():
    assert 800 * 0.57 / 8 < 57
    assert Link(users=1, taps=1, payload_symbols=400, coding="ldpc", code_rate=0.57).payload_bytes == 47


def test_the_sequence_number_wraps():
    link = Link(**KEYS)
    assert unpack(link, pack(link, b"x", 65536 + 3) - 0.5).sequence == 3


def test_any_wrong_bit_fails_the_crc_and_gives_the_whole_field():
    link = Link(users=1, taps=1, payload_symbols=64)
    llrs = pack(link, b"abc") - 0.5
    for flips in 1 - 2 * np.eye(128):
        packet = unpack(link, llrs * flips)
        assert (packet.crc_ok, len(packet.payload)) == (False, 6)


def test_a_length_beyond_the_field_fails_despite_a_right_crc():
    body = b"\0\0\0\0\0\7abcdef"
    bits = np.array(plain_air.to_bits(body + zlib.crc32(body).to_bytes(4, "little")))
    assert unpack(Link(users=1, taps=1, payload_symbols=64), bits - 0.5) == (b"abcdef", False, 0)


def test_an_oversized_payload_is_refused():
    with pytest.raises(QmimoError, match="66 bytes is over the 65"):
        pack(Link(**KEYS), bytes(66))


def test_profiles():
    powers = Link(**KEYS).tap_powers
    assert_allclose(10 * np.log10(powers[:, 2] / powers[0, 2]), [0, -7.5, -15, -22.5, -30], atol=1e-9)
    assert_allclose(powers.sum(0), 1)
    assert_allclose(Link(**KEYS, profile="uniform").tap_powers, np.full((5, 3), 0.2))
    assert_allclose(Link(**KEYS, profile=[6, 0, 2, 0, 0]).tap_powers.T, 3 * [[0.75, 0, 0.25, 0, 0]])
    assert_array_equal(Link(**KEYS, profile=7 * np.eye(3, 5)).tap_powers, np.eye(5, 3))


@pytest.mark.parametrize("delay", [0, 0.3])
@pytest.mark.parametrize("rolloff", [0, 0.25, 0.35, 1])
def test_the_root_raised_cosine_is_the_textbooks(rolloff, delay):
    taps = pulse_taps("rrc", rolloff, 4, delay)
    wanted = plain_air.root_raised_cosine((np.arange(len(taps)) - len(taps) // 2 - delay) / 4, rolloff)
    assert_allclose(taps, wanted / np.linalg.norm(wanted), atol=1e-6)


@pytest.mark.parametrize(("rate", "offsets"), [(3, [-1, 0, 1]), (4, [-2, -1, 0, 1])])
def test_the_rectangle_lasts_one_symbol_around_its_peak(rate, offsets):
    taps = pulse_taps("rect", 0, rate)
    assert (np.flatnonzero(taps) - len(taps) // 2).tolist() == offsets
    assert_allclose(taps[taps > 0], rate**-0.5)
