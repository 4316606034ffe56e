"""Compare the LDPC code with Sionna's: the encoder bit for bit, and the decoder on the same AWGN frames.

Sionna needs NumPy 2, so it runs in an environment of its own, which this script calls itself in:

    .venv/bin/python benchmarks/ldpc_against_sionna.py PATH/TO/sionna-venv/bin/python
"""

import argparse
import hashlib
import pickle
import subprocess
import sys

import numpy as np

# Payload bits, coded bits, rate, bits a symbol. Sionna attaches the transport block's CRC, and we take it from there.
# It chooses the base graph by the size with that CRC, not without, so payloads of 280, 288, 3816 and 3824 bits differ.
TRANSPORT_BLOCKS = [
    (272, 384, 0.8, 2),
    (304, 400, 0.8, 2),
    (3752, 7680, 0.5, 4),
    (3840, 7680, 0.5, 4),
    (8456, 12288, 0.7, 6),
    (17424, 20004, 0.88, 2),
    (25104, 50004, 0.5, 6),
]
# Coded bits, rate, and the Eb/N0 in dB at which to start looking for the waterfall.
WATERFALLS = [(512, 0.5, 1.25), (4096, 1 / 3, 0), (4096, 0.5, 0.75), (4096, 0.75, 2.25), (4096, 0.9, 3.5)]
WATERFALLS += [(16384, 0.5, 0.5)]
STEP_DB = 0.25
ERROR_RATE = 0.1


def message(count):
    """Bits that do not depend on any library's random numbers."""
    return np.unpackbits(np.frombuffer(hashlib.shake_128(b"qmimo").digest(count // 8), np.uint8))


def sionna_codeword(bits, coded_bits, bits_per_symbol, base_graph):
    import torch
    from sionna.phy.fec.ldpc import LDPC5GEncoder

    encoder = LDPC5GEncoder(len(bits), coded_bits, bits_per_symbol, f"bg{base_graph}")
    return encoder(torch.tensor(bits[None]).float())[0].byte().numpy()


def sionna_transport_block(bits, coded_bits, rate, bits_per_symbol):
    """The block with its CRC attached, and what is sent for it."""
    import torch
    from sionna.phy.nr import TBEncoder

    encoder = TBEncoder(len(bits), coded_bits, rate, bits_per_symbol, use_scrambler=False)
    if encoder.k_padding:
        raise ValueError(f"{len(bits)} bits are not a transport block size of the standard; {encoder.tb_size} are")
    block = torch.tensor(bits[None]).float()
    return encoder.tb_crc_encoder(block)[0].byte().numpy(), encoder(block)[0].byte().numpy()


def sionna_decode(llrs, info_bits, iterations):
    import torch
    from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder

    decoder = LDPC5GDecoder(LDPC5GEncoder(info_bits, llrs.shape[1], 2), num_iter=iterations)
    return torch.cat([decoder(batch) for batch in torch.tensor(llrs).split(20)]).byte().numpy()


def serve():
    """In Sionna's environment: answer pickled calls on standard input."""
    import torch

    torch.set_num_threads(1)
    answers, sys.stdout = sys.stdout.buffer, sys.stderr
    while sys.stdin.buffer.peek():
        name, arguments = pickle.load(sys.stdin.buffer)
        arguments = [
            np.frombuffer(item[0], item[1]).reshape(item[2]) if isinstance(item, tuple) else item for item in arguments
        ]
        with torch.inference_mode():
            result = globals()[name](*arguments)
        pickle.dump([item.tobytes() for item in (result if isinstance(result, tuple) else [result])], answers)
        answers.flush()


def ask(sionna, function, *arguments):
    """``function(*arguments)`` as Sionna's process computes it. Arrays go as bytes, since the two NumPys differ."""
    plain = [(item.tobytes(), item.dtype.str, item.shape) if np.ndim(item) else item for item in arguments]
    pickle.dump((function.__name__, plain), sionna.stdin)
    sionna.stdin.flush()
    return [np.frombuffer(item, np.uint8) for item in pickle.load(sionna.stdout)]


def compare_encoders(sionna):
    """The number of cases that differ."""
    from qmimo.link.ldpc import transport_code

    rng, graphs, different = np.random.default_rng(0), set(), 0
    sizes = [8 * int(size) for size in np.geomspace(11, 1056, 150)]
    for info_bits in sizes:
        rate, bits_per_symbol = rng.uniform(0.34, 0.92), int(rng.choice([1, 2, 3, 4, 6]))
        coded_bits = int(np.ceil(info_bits / rate / bits_per_symbol)) * bits_per_symbol
        code, bits = transport_code(info_bits, coded_bits, rate, bits_per_symbol), message(info_bits)
        (theirs,) = ask(sionna, sionna_codeword, bits, coded_bits, bits_per_symbol, code.base_graph)
        different += not np.array_equal(code.encode(bits), theirs)
        graphs.add((code.base_graph, code.graph.lifting))
    print(f"{len(sizes)} code blocks on {len(graphs)} lifted graphs: {different} differ")
    for payload_bits, *rest in TRANSPORT_BLOCKS:
        block, theirs = ask(sionna, sionna_transport_block, message(payload_bits), *rest)
        code = transport_code(len(block), *rest)
        same = np.array_equal(code.encode(block), theirs)
        different += not same
        print(f"{len(block)} bits in {code.blocks} blocks of graph {code.base_graph}:", "same" if same else "DIFFERENT")
    return different


def crossing(start, rates):
    """The Eb/N0 at which error ``rates``, a step apart, fall through ERROR_RATE."""
    after = next(index for index, rate in enumerate(rates) if rate < ERROR_RATE)
    if not after:
        raise SystemExit(f"the waterfall lies below {start} dB; start lower")
    high, low = np.log(rates[after - 1 : after + 1])
    return start + STEP_DB * (after - 1 + (high - np.log(ERROR_RATE)) / (high - low))


def compare_decoders(sionna, frames, iterations):
    """Our largest loss in dB."""
    from qmimo.link.ldpc import transport_code

    rng, losses = np.random.default_rng(1), []
    print(f"Eb/N0 for a block error rate of {ERROR_RATE}\ncoded bits  rate   ours  Sionna")
    for coded_bits, rate, start in WATERFALLS:
        info_bits = 8 * int(coded_bits * rate / 8)
        code, rates = transport_code(info_bits, coded_bits, rate, 2), []
        while not rates or max(rates[-1]) >= ERROR_RATE:
            bits = rng.integers(0, 2, (frames, info_bits), np.uint8)
            mean = 4 * info_bits / coded_bits * 10 ** ((start + STEP_DB * len(rates)) / 10)
            sent = 2.0 * np.array([code.encode(row) for row in bits]) - 1
            llrs = rng.normal(mean * sent, np.sqrt(2 * mean)).astype(np.float32)
            ours = np.array([code.decode(row) for row in llrs])
            theirs = ask(sionna, sionna_decode, llrs, info_bits, iterations)[0].reshape(bits.shape)
            rates.append([max((decided != bits).any(axis=1).sum(), 0.5) / frames for decided in (ours, theirs)])
        ours, theirs = (crossing(start, column) for column in np.transpose(rates))
        print(f"{coded_bits:10}  {rate:.2f}  {ours:5.2f}  {theirs:6.2f}", flush=True)
        losses.append(ours - theirs)
    return max(losses)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("python", help="the interpreter of an environment with sionna-no-rt")
    parser.add_argument("--frames", type=int, default=300, help="frames at each Eb/N0")
    parser.add_argument("--iterations", type=int, default=20, help="of Sionna's decoder; 20 is its default")
    arguments = parser.parse_args()
    command = [arguments.python, __file__, "--serve"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as sionna:
        different = compare_encoders(sionna)
        loss = compare_decoders(sionna, arguments.frames, arguments.iterations)
    return int(different > 0 or loss > 0.3)


if __name__ == "__main__":
    sys.exit(serve() if sys.argv[1:] == ["--serve"] else main())
