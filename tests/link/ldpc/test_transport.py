import hashlib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from qmimo.errors import QmimoError
from qmimo.link.ldpc import transport_code
from qmimo.link.ldpc.graph import LIFTING_SETS, Graph
from qmimo.link.ldpc.transport import crc24b
from qmimo.link.link import Link
from qmimo.link.packets import pack, unpack

# From Sionna 2.2's LDPC5GEncoder and, where there is a transport block CRC, its TBEncoder: message bits, coded bits,
# rate, bits a symbol, that CRC, and the start of the SHA-256 of the packed output.
SIONNA = [
    (88, 264, 0.34, 1, "", "9c4a0cd5b4de50b4dfb3411d"),
    (192, 300, 0.65, 3, "", "9cd4cacbcaf5ec64a5d820d4"),
    (560, 1120, 0.5, 2, "", "041a173f25ba82a055a6ac32"),
    (640, 1200, 0.55, 4, "", "ab601bedfcb469a9aad8bb06"),
    (2048, 4096, 0.5, 2, "", "cfbcb94880ec2b8cb76e69ba"),
    (3680, 4096, 0.9, 2, "", "0338c75bf918d42ad12423be"),
    (4096, 12288, 0.333, 6, "", "d206a893beae732e7e3fab47"),
    (8448, 9186, 0.92, 3, "", "1fbfd960abe85b99bc7cfac6"),
    (8456, 12288, 0.7, 6, "92ad56", "e524963c75d0a48fc2d0553b"),
    (17424, 20004, 0.88, 2, "c2e19c", "56ac66908a489c68a85b2dcc"),
    (25104, 50004, 0.5, 6, "d26696", "484eb482d8d31d28f59646a2"),
]


@pytest.mark.parametrize(("size", "coded_bits", "rate", "bits_per_symbol", "crc", "digest"), SIONNA)
def test_encoder_gives_sionnas_bits(size, coded_bits, rate, bits_per_symbol, crc, digest):
    bits = np.unpackbits(np.frombuffer(hashlib.shake_128(b"qmimo").digest(size // 8) + bytes.fromhex(crc), np.uint8))
    coded = transport_code(len(bits), coded_bits, rate, bits_per_symbol).encode(bits)
    assert coded.dtype == np.uint8
    assert hashlib.sha256(np.packbits(coded)).hexdigest().startswith(digest)


@pytest.mark.parametrize(("base_graph", "columns", "edges"), [(1, 68, 316), (2, 52, 197)])
def test_every_lifted_graph_encodes_to_a_codeword(base_graph, columns, edges):
    rng = np.random.default_rng(0)
    assert len(LIFTING_SETS) == 51
    for lifting in LIFTING_SETS:
        graph = Graph(base_graph, lifting, columns)
        bits = rng.integers(0, 2, graph.info_columns * lifting)
        word = graph.encode(bits).reshape(columns, lifting)
        assert sum(map(len, graph.rows)) == edges
        assert np.array_equal(word.ravel()[: len(bits)], bits)
        for row in graph.rows:
            assert not (sum(np.roll(word[column], -shift) for column, shift in row) % 2).any()


@pytest.mark.parametrize(
    ("payload", "rate", "base_graph"), [(288, 0.9, 2), (296, 0.9, 1), (3824, 0.67, 2), (3824, 0.68, 1), (3832, 0.5, 1)]
)
def test_base_graph_goes_by_the_size_without_the_crc(payload, rate, base_graph):
    assert transport_code(payload + 16, int((payload + 16) / rate), rate, 1).base_graph == base_graph


def test_crc24b_has_the_catalogued_check_value():
    assert np.packbits(crc24b(np.unpackbits(np.frombuffer(b"123456789", np.uint8)))).tobytes().hex() == "23ef52"


def test_zeros_are_appended_until_the_blocks_divide_evenly():
    bits = np.random.default_rng(1).integers(0, 2, 17000)
    uneven, even = transport_code(17000, 34000, 0.5, 2), transport_code(17001, 34000, 0.5, 2)
    assert (uneven.blocks, uneven.block_bits) == (3, 5667 + 24)
    assert np.array_equal(uneven.encode(bits), even.encode(np.append(bits, 0)))


def test_the_buffer_wraps_below_a_rate_of_one_third():
    code = transport_code(8448, 25600, 0.33, 1)
    coded = code.encode(np.random.default_rng(2).integers(0, 2, 8448))
    assert np.array_equal(coded[66 * 384 :], coded[:256])


@given(st.integers(11, 3000), st.floats(0.33, 0.926), st.integers(1, 8))
def test_clean_bits_come_back(size, rate, bits_per_symbol):
    code = transport_code(8 * size, int(8 * size / rate / bits_per_symbol + 1) * bits_per_symbol, rate, bits_per_symbol)
    bits = np.random.default_rng(size).integers(0, 2, 8 * size)
    assert np.array_equal(code.decode(code.encode(bits) - 0.5), bits)


def test_short_blocks_with_few_parity_bits_come_back():
    """Their punctured bits take up to 15 passes to work out, with little sign of progress on the way."""
    for size in range(88, 400, 8):
        bits = np.random.default_rng(size).integers(0, 2, size)
        for coded_bits in range(int(size / 0.926) + 1, int(size / 0.88)):
            code = transport_code(size, coded_bits, 0.9, 1)
            assert np.array_equal(code.decode(code.encode(bits) - 0.5), bits)


@pytest.mark.parametrize("modulation", ["bpsk", "8psk", "64qam"])
def test_a_packet_survives_one_wrong_bit_in_a_hundred(modulation):
    link = Link(users=1, taps=1, payload_symbols=2048, modulation=modulation, coding="ldpc", code_rate=0.75)
    llrs = pack(link, b"coded", 7) - np.float32(0.5)
    llrs[::100] *= -1
    assert unpack(link, llrs) == (b"coded", True, 7)


def test_wrong_sizes_are_refused():
    with pytest.raises(QmimoError, match="takes 200 values"):
        transport_code(96, 200, 0.5, 2).decode(np.zeros(199))
    with pytest.raises(QmimoError, match="no LDPC code"):
        transport_code(96, 201, 0.5, 2)
