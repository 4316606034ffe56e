"""Each limit is allowed itself. Past it comes a refusal that names it, before any large allocation."""

import tracemalloc

import numpy as np
import pytest

from capture_files import write_sigmf
from qmimo import Link, QmimoError, Receiver

SMALL = {"users": 1, "taps": 1, "payload_symbols": 64}
# 64 pilots and these payload symbols make a frame of 2^27 samples.
LONGEST = 2**27 - 64


@pytest.fixture
def refusal(qmimo_command, tmp_path):
    def run(*flags, antennas=2, **keys):
        recording = write_sigmf(tmp_path / "x", bytes(64 * antennas), "ci8", antennas)
        (tmp_path / "link.toml").write_text("".join(f"{key} = {value!r}\n" for key, value in (SMALL | keys).items()))
        arguments = ["decode", recording, "--link", tmp_path / "link.toml", *flags]
        qmimo_command(*arguments)  # imports are not the allocations in question
        tracemalloc.start()
        status, output, errors = qmimo_command(*arguments)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert (status, output, errors.count("\n")) == (2, "", 1) and peak < 4 * 2**20
        return errors

    return run


@pytest.mark.parametrize(
    ("keys", "named"),
    [
        ({"antennas": 1025}, "(antennas) is 1025, over the limit of 1024"),
        ({"users": 129}, "users is 129, over the limit of 128"),
        ({"users": 10**12}, "over the limit of 128"),
        ({"taps": 513}, "taps is 513, over the limit of 512"),
        ({"users": 33, "taps": 497}, "users x taps is 16401, over the limit of 16384"),
        ({"antennas": 1, "payload_symbols": LONGEST + 1}, "limit of 2^27"),
        ({"antennas": 1024, "payload_symbols": 2**17 - 63}, "1024 antennas is over the limit of 2^27"),
        ({"antennas": 2, "payload_symbols": LONGEST, "coding": "ldpc"}, "limit of 2^27"),
        ({"antennas": 16, "pilot_length": 2**23}, "limit of 2^27"),
        ({"guard": 10**15}, "limit of 2^27"),
        ({"antennas": 128, "payload_symbols": 2**10, "samples_per_symbol": 1024}, "limit of 2^27"),
    ],
)
def test_sizes(refusal, keys, named):
    assert named in refusal(**keys)


@pytest.mark.parametrize(
    ("flags", "named"),
    [
        ("--adc-bits 17", "ADC bits is 17, over the limit of 16"),
        ("--adc-bits -1", "ADC bits must be at least 1"),
        ("--adc-bits 1.5", "ADC bits must be a whole number"),
        ("--requantize 17", "over the limit of 16"),
        ("--requantize 0", "at least 1"),
        ("--memory 40", "trellis limit"),
        ("--estimator exact", "exact estimator's limit"),
    ],
)
def test_options(refusal, flags, named):
    assert named in refusal(*flags.split(), users=60, taps=128)


@pytest.mark.parametrize(
    ("shape", "named"), [((2**27, 1), "limit of 2^27"), ((2**26, 4), "limit of"), ((1, 2**26), "shape")]
)
def test_a_huge_pilot_file_is_not_read(refusal, tmp_path, shape, named):
    np.lib.format.open_memmap(tmp_path / "pilots.npy", "w+", np.int8, shape)
    assert named in refusal(pilots="pilots.npy")


def test_the_limits_themselves_are_allowed():
    assert Link(users=128, taps=128, payload_symbols=64).pilot_length == 81920
    assert Link(users=32, taps=512, payload_symbols=64).guard == 511
    assert Link(**SMALL | {"payload_symbols": LONGEST}).frame_samples == 2**27
    receiver = Receiver(Link(**SMALL | {"payload_symbols": 2**17 - 64}), adc_bits=16)
    assert list(receiver.decode(np.zeros((10, 1024), np.complex64))) == []


@pytest.mark.parametrize(("antennas", "symbols", "named"), [(1025, 64, "1024 antennas"), (1024, 2**17, r"2\^27")])
def test_the_library_refuses_alike(antennas, symbols, named):
    with pytest.raises(QmimoError, match=f"limit of {named}"):
        list(Receiver(Link(**SMALL | {"payload_symbols": symbols})).decode(np.zeros((10, antennas), np.complex64)))
