"""What ``qmimo decode`` promises to people and to scripts."""

import contextlib
import io
import os
import pty
import re
import signal
import subprocess
import sys
import termios
import tracemalloc

import numpy as np
import pytest

from capture_files import stored, write_sigmf
from plain_air import Air
from qmimo import Link, Receiver
from recordings import records

KEYS = {"users": 2, "taps": 4, "payload_symbols": 256}
RAW = ["--format", "ci16", "--antennas", "32"]
DECODE = ["decode", "x.sigmf-meta", "--link", "link.toml"]
PIPED = [sys.executable, "-m", "qmimo", "decode", "-", *RAW, "--link", "link.toml", "--json"]


@pytest.fixture(scope="module")
def air():
    """Four frames at 8 bits, and their packets as (sample, user, payload)."""
    return Air(**KEYS).record(32, ebn0=10, adc_bits=8, frames=4)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch, air):
    monkeypatch.chdir(tmp_path)
    write_link(**KEYS)
    write_sigmf(tmp_path / "x", stored(air[0], "<i2"), "ci16_le", 32)
    return tmp_path


@pytest.fixture
def decode(qmimo_command):
    def run(*flags, samples=None):
        if samples is not None:
            np.save("y.npy", samples)
        name = "x.sigmf-meta" if samples is None else "y.npy"
        status, output, _ = qmimo_command("decode", name, "--link", "link.toml", "--json", *flags)
        assert status == 0
        return records(output)

    return run


def write_link(name="link.toml", **keys):
    with open(name, "w") as file:
        file.writelines(f"{key} = {value!r}\n" for key, value in keys.items())


def payloads(packets):
    return [bytes.fromhex(packet["payload"]) for packet in packets]


def sent(air, user=None):
    return [payload for _, sender, payload in air[1] if user in (None, sender)]


def spoilt(air):
    """The samples, with part of the second frame's payload turned round."""
    samples = air[0].copy()
    samples[air[1][2][0] + 200 :][:40] *= -1
    return samples


def test_json_has_a_line_for_each_user_of_each_frame(qmimo_command, air):
    status, output, errors = qmimo_command(*DECODE, "--json")
    assert (status, errors) == (0, "")
    for index, (line, (sample, user, payload)) in enumerate(zip(records(output), air[1], strict=True)):
        frame = index // 2
        wanted = {"frame": frame, "user": user, "sample": sample, "payload": payload.hex(), "sequence": frame}
        assert wanted.items() < line.items() and line["present"] is line["crc_ok"] is True
        assert line["detector"] == "umpa"


def test_frames_count_from_the_first_found_and_sequence_numbers_do_not(decode, air):
    packets = decode(samples=air[0][200:])
    assert [(packet["frame"], packet["sequence"]) for packet in packets[::2]] == [(0, 1), (1, 2), (2, 3)]


def test_without_coding_there_is_no_crc_and_no_sequence(decode):
    write_link(**KEYS, coding="none")
    samples, packets = Air(**KEYS, coding="none").record(8, frames=1)
    assert [(p["crc_ok"], p["sequence"], p["payload"]) for p in decode(samples=samples)] == [
        (None, None, payload.hex()) for _, _, payload in packets
    ]


@pytest.mark.parametrize("coding", ["crc32", "none", "ldpc"])
def test_a_silent_user(qmimo_command, coding):
    assert qmimo_command("simulate", "s", "--silent", 0, "--frames", 1, "--coding", coding)[0] == 0
    silent, other = records(qmimo_command("decode", "s.sigmf-meta", "--json")[1])
    assert (silent["present"], silent["payload"], silent["crc_ok"], other["present"]) == (False, "", False, True)


def test_a_failed_crc_gives_the_whole_field_as_decided(decode):
    short = Air(**KEYS).record(8, frames=2, payload=b"short")
    good, _, failed, _ = decode(samples=spoilt(short))
    assert (good["crc_ok"], failed["crc_ok"], failed["present"]) == (True, False, True)
    good, failed = payloads([good, failed])
    assert good == b"short" and len(failed) == 54 and failed.startswith(b"short\0\0\0") and any(failed[5:])


@pytest.mark.parametrize(("bits", "least", "most"), [(None, 14.5, 15.1), (1, 10, 12)])
def test_snr_is_that_of_the_detected_symbols_with_quantization_included(decode, bits, least, most):
    """An SNR of 1 on each of 32 antennas makes 15.05 dB. One bit costs about 4 dB of it."""
    keys = KEYS | {"pilot_length": 1000, "payload_symbols": 1000}
    write_link(**keys)
    samples, ((_, _, payload), _) = Air(**keys).record(32, ebn0=-3.01, adc_bits=bits, frames=1)
    (frame,) = Receiver(Link(**keys)).decode(samples)
    error = frame.symbols[:, 0] - Air(**keys).symbols(0, payload, 0)[1003:2003]
    stated = decode(samples=samples)[0]["snr_db"]
    assert least < stated < most and stated == pytest.approx(-10 * np.log10(np.mean(abs(error) ** 2)), abs=0.4)


def test_the_summary_counts_for_each_user(qmimo_command, air):
    np.save("y.npy", spoilt(air))
    status, output, errors = qmimo_command("decode", "y.npy", "--link", "link.toml")
    assert (status, errors) == (0, "") and "4 frames in y.npy: 32 antennas, 8-bit" in output
    assert [line.split()[:5] for line in output.splitlines()[-2:]] == [[user, "3", "1", "0", "162"] for user in "01"]


@pytest.mark.parametrize(
    ("flags", "resolution"), [("--adc-bits 6", "6-bit"), ("--adc-bits inf", "unquantized"), ("--requantize 1", "1-bit")]
)
def test_the_resolution_can_be_stated_or_lowered(qmimo_command, decode, air, flags, resolution):
    assert f"{resolution} samples" in qmimo_command(*DECODE, *flags.split())[1]
    assert payloads(decode(*flags.split())) == sent(air)


@pytest.mark.parametrize("detector", ["umpa", "linear", "mrc", "joint"])
def test_the_command_gives_what_the_library_gives_with_any_workers(decode, air, detector):
    frames = Receiver(Link(**KEYS), detector, workers=1).decode(air[0])
    wanted = [vars(packet) | {"payload": packet.payload.hex()} for frame in frames for packet in frame.packets]
    assert decode("--detector", detector, "--workers", 3) == wanted and payloads(wanted) == sent(air)


def test_a_link_file_outranks_the_embedded_link(qmimo_command):
    assert qmimo_command("simulate", "s", "--frames", 1, "--users", 3)[0] == 0
    assert qmimo_command("decode", "s.sigmf-data")[0] == 0
    write_link(**KEYS, pilot_seed=5)
    assert qmimo_command("decode", "s.sigmf-data", "--link", "link.toml")[0] == 1


def test_payloads_are_joined_without_the_failed_ones(decode, folder, air):
    decode("--payloads", "new/folder", samples=spoilt(air))
    wanted = {f"user-{user}.bin": b"".join(sent(air, user)[:1] + sent(air, user)[2:]) for user in range(2)}
    assert {path.name: path.read_bytes() for path in (folder / "new/folder").iterdir()} == wanted


@pytest.mark.parametrize(
    ("flag", "value", "name"), [("--payloads", ".", "user-1.bin"), ("--annotate", *2 * ["n.sigmf-meta"])]
)
def test_outputs_replace_nothing_unless_asked_and_frames_were_found(qmimo_command, folder, flag, value, name):
    (folder / name).write_text("{}")
    write_link("other.toml", **KEYS, pilot_seed=5)
    before = set(folder.iterdir())
    status, output, errors = qmimo_command(*DECODE, flag, value)
    assert (status, output) == (2, "") and name in errors and "--overwrite" in errors
    assert qmimo_command(*DECODE, flag, value, "--overwrite", "--link", "other.toml")[0] == 1
    assert set(folder.iterdir()) == before and (folder / name).read_text() == "{}"
    assert qmimo_command(*DECODE, flag, value, "--overwrite")[0] == 0 and (folder / name).stat().st_size > 200


@pytest.mark.parametrize(
    ("arguments", "named"),
    [
        ("", "CAPTURE"),
        ("x.sigmf-meta", "--link"),
        ("gone.cf32 --link link.toml", "gone.cf32"),
        ("empty.cf32 --link link.toml", "empty.cf32"),
        ("empty.sigmf-meta --link link.toml", "empty.sigmf-meta"),
        ("link.toml --link link.toml", "link.toml"),
        ("x.dat --link link.toml", "--format"),
        ("x.dat --link link.toml --format cf23", "cf23"),
        ("x.dat --link link.toml --format ci8 --antennas 0", "antennas"),
        ("x.sigmf-meta --link gone.toml", "gone.toml"),
        ("x.sigmf-meta --link .", "directory"),
        ("x.sigmf-meta --link x.sigmf-data", "x.sigmf-data"),
        ("x.sigmf-meta --link typo.toml", "typo.toml: unknown key 'gaurd'; did you mean 'guard'?"),
        ("x.sigmf-meta --link link.toml --detector jiont", "did you mean 'joint'?"),
        ("x.sigmf-meta --link link.toml --detector genie", "genie"),
        ("x.sigmf-meta --link link.toml --adc-bits many", "--adc-bits"),
        ("x.sigmf-meta --link link.toml --adc-bits nan", "ADC bits"),
        ("x.sigmf-meta --link link.toml --workers 0", "workers"),
        ("x.sigmf-meta --link link.toml --prior-llrs link.toml", "link.toml"),
        ("x.sigmf-meta --link link.toml --payloads link.toml", "link.toml"),
        ("x.sigmf-meta --link link.toml --jsno", "--jsno"),
    ],
)
def test_bad_input_gets_one_line_that_names_it(qmimo_command, folder, arguments, named):
    for name, size in (("empty.cf32", 0), ("empty.sigmf-meta", 0), ("x.dat", 64)):
        (folder / name).write_bytes(bytes(size))
    write_link("typo.toml", **KEYS, gaurd=0)
    status, output, errors = qmimo_command("decode", *arguments.split())
    assert (
        (status, output, errors.count("\n")) == (2, "", 1) and errors.startswith("qmimo: error: ") and named in errors
    )


@pytest.mark.parametrize("length", [1, 50])
def test_a_recording_shorter_than_the_pilots_has_no_frame(qmimo_command, folder, length):
    (folder / "short.ci16").write_bytes(bytes(range(128)) * length)
    status, output, errors = qmimo_command("decode", "short.ci16", *RAW, "--link", "link.toml")
    assert (status, output) == (1, "") and "short.ci16" in errors


def test_memory_does_not_grow_with_the_recording(qmimo_command, folder, air):
    peaks, data = [], stored(np.pad(air[0], ((0, 0), (0, 96))), "<i2")
    for repeats in (1, 16, 100):  # the second already fills the excerpt that a diagnosis looks at
        (folder / "long.ci16").write_bytes(data * repeats)
        tracemalloc.start()
        output = qmimo_command("decode", "long.ci16", "--antennas", 128, "--link", "link.toml", "--workers", 1)[1]
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
        assert output.startswith(f"{4 * repeats} frames")
    assert peaks[2] < 1.15 * peaks[1]


def test_a_terminal_gets_a_progress_bar_on_standard_error(qmimo_command):
    ours, theirs = pty.openpty()
    termios.tcsetwinsize(theirs, (24, 80))
    with open(ours, "rb", buffering=0) as screen, open(theirs, "w") as terminal, contextlib.redirect_stderr(terminal):
        assert len(records(qmimo_command(*DECODE, "--json")[1])) == 8
        print("end", file=terminal, flush=True)
        assert re.search(rb"%\|.* samples/s", screen.read(4096))


def test_ctrl_c_on_a_file_leaves_no_output(qmimo_command, folder):
    class Interrupting(io.StringIO):
        def write(self, text):
            raise KeyboardInterrupt

    before = set(folder.iterdir())
    with contextlib.redirect_stdout(Interrupting()):
        assert qmimo_command(*DECODE, "--json", "--payloads", ".", "--annotate", "n.sigmf-meta") == (130, "", "")
    assert set(folder.iterdir()) == before


def complaints(errors):
    """A process of its own may have to compile the kernels, and says so."""
    return [line for line in errors.splitlines() if not line.startswith(b"qmimo: compiling")]


def test_a_live_stream_is_decoded_as_it_comes_and_ctrl_c_keeps_its_output(folder, air):
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    # A test run in the background inherits an ignored Ctrl-C.
    interruptible = {"preexec_fn": lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)}
    with subprocess.Popen([*PIPED, "--payloads", "out"], **pipes, **interruptible) as process:
        try:
            process.stdin.write(stored(np.pad(air[0], ((0, 1000), (0, 0))), "<i2"))
            process.stdin.flush()
            lines = b"".join(process.stdout.readline() for _ in range(8))
            process.send_signal(signal.SIGINT)
            assert (process.wait(60), complaints(process.stderr.read())) == (0, [])
        finally:
            process.kill()
    assert payloads(records(lines)) == sent(air)
    assert (folder / "out/user-0.bin").read_bytes() == b"".join(sent(air, 0))


def test_a_closed_pipe_ends_the_command_quietly(air):
    reader, writer = os.pipe()
    os.close(reader)
    with open(writer, "wb") as closed:
        done = subprocess.run(PIPED, input=stored(air[0], "<i2"), stdout=closed, stderr=subprocess.PIPE)
    assert (done.returncode, complaints(done.stderr)) == (0, [])
