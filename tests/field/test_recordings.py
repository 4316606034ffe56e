"""Recordings from an independent transmitter and from real radios."""

import numpy as np
import pytest

from recordings import records, shared_recording, whole

FOLDERS = [
    *(f"captures/{name}" for name in ("qpsk-1bit", "bpsk-2bit-uncoded", "8psk-3bit", "16qam-4bit", "64qam-float")),
    *(f"captures/{name}" for name in ("carrier-offsets", "dc-gain-iq", "faulty-antennas", "oversampled")),
    *("captures/nan-burst", "captures/overflow", "public/usrp-qpsk"),
]


def test_no_folder_is_left_out(shared):
    assert {str(path.parent.relative_to(shared)) for path in shared.glob("*/*/expected.jsonl")} == set(FOLDERS)


@pytest.mark.parametrize("detector", ["umpa", "joint"])
@pytest.mark.parametrize("folder", FOLDERS)
def test_each_gives_its_expected_packets(qmimo_command, shared, folder, detector):
    arguments, expected = shared_recording(shared / folder)
    status, output, _ = qmimo_command("decode", *arguments, "--json", "--detector", detector)
    assert (status, whole(records(output))) == (0, expected)


def test_the_over_the_air_frame_is_measured_as_its_source_describes_it(qmimo_command, shared):
    (packet,) = records(qmimo_command("decode", *shared_recording(shared / "public/usrp-qpsk")[0], "--json")[1])
    assert packet["sample"] < 20 and abs(packet["carrier_offset"]) == pytest.approx(2.3e-3, abs=1e-4)


@pytest.mark.parametrize("link", ["captures/qpsk-1bit", "captures/oversampled", "public/usrp-qpsk"])
@pytest.mark.parametrize(
    ("name", "format"),
    [
        ("rtl-sdr-cu8/modes1.bin", "cu8"),
        ("usrp-sc16/samples.dat", "sc16"),
        ("packed-1bit/150408_125245_UTC.dat", "packed1 layout=8x,I,-Q,I,-Q,4x levels=1,-1"),
    ],
)
def test_other_peoples_signals_hold_no_frame(qmimo_command, shared, name, format, link):
    arguments = [shared / "public" / name, "--format", format, "--link", shared / link / "link.toml"]
    status, output, errors = qmimo_command("decode", *arguments, "--json")
    assert (status, output, errors.count("\n")) == (1, "", 1) and "no frame" in errors


@pytest.mark.parametrize(
    ("antennas", "one_bit", "link"),
    [
        (1, False, "users = 1\ntaps = 1"),
        (1, True, "users = 1\ntaps = 2\npilot_length = 24"),
        (16, True, "users = 2\ntaps = 8"),
        (8, False, "users = 10\ntaps = 32"),
        (4, False, "users = 2\ntaps = 6\nsamples_per_symbol = 4"),
    ],
)
def test_noise_holds_no_frame(qmimo_command, tmp_path, antennas, one_bit, link):
    noise = np.random.default_rng(0).standard_normal((200_000, 2 * antennas), np.float32)
    np.save(tmp_path / "noise.npy", (np.sign(noise) if one_bit else noise).view(np.complex64))
    (tmp_path / "link.toml").write_text(f"{link}\npayload_symbols = 256")
    status, output, errors = qmimo_command("decode", tmp_path / "noise.npy", "--link", tmp_path / "link.toml")
    assert (status, output, errors.count("\n")) == (1, "", 1) and "no frame" in errors
