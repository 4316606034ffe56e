"""Run by .ci/without-gnuradio: the library and the commands work, and the blocks say what they need."""

import contextlib
import io
import json
import sys
from pathlib import Path

import numpy as np

import qmimo
from qmimo.capture.open import open_capture
from qmimo.cli.main import main


def command(line, status=0):
    output = io.StringIO()
    with contextlib.redirect_stdout(output), contextlib.redirect_stderr(output if status else sys.stderr):
        assert main(line.split()) == status, f"qmimo {line}"
    return output.getvalue()


def records(text):
    return [json.loads(line) for line in text.splitlines()]


assert int(np.__version__.partition(".")[0]) >= 2 and "site-packages" in qmimo.__file__

command("simulate trial --frames 3")
sent = [packet["payload"] for packet in records(Path("trial.sent.jsonl").read_text())]
assert len(sent) == 6
assert [packet["payload"] for packet in records(command("decode trial.sigmf-meta --json"))] == sent

capture = open_capture("trial.sigmf-meta")
frames = qmimo.Receiver(capture.link).decode(np.concatenate(list(capture.chunks())))
assert [packet.payload.hex() for frame in frames for packet in frame.packets] == sent

assert json.loads(command("inspect trial.sigmf-meta --json --plot trial.png"))["adc_bits"] == 4
low, high = records(command("sweep --antennas 16 --users 2 --taps 4 --ebn0 -12 0 --frames 4 --workers 1 --json"))
assert 0.5 > low["ber"] > high["ber"]

try:
    print(qmimo.frame_sync)
except ImportError as error:
    assert "install gnuradio" in str(error), error
else:
    raise AssertionError("GNU Radio is visible here")
for name in ("demo", "register"):
    assert "install gnuradio" in command(name, status=2)
print(f"Without GNU Radio, on NumPy {np.__version__}: passed")
