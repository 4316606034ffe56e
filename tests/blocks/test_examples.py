"""The example flowgraphs, as grcc compiles them."""

import contextlib
import importlib
import os
import re
import shutil
import signal
import socket
import subprocess
import sys
import time

import numpy as np
import pytest
import yaml

from blocks.harness import TIME_OUT, Packets, expected_payloads, run, stop, tags_in, wait_until
from gnuradio import blocks, gr, uhd
from qmimo.resources import folder

EXAMPLES = sorted(folder("examples").glob("*.grc"))


def with_capture_sink(place):
    """No example has this block, so one gets it."""
    chart = yaml.safe_load((folder("examples") / "paper_uplink.grc").read_text())
    chart["options"]["parameters"]["id"] = "record"
    parameters = {"path": "air", "antennas": "antennas", "link": "link"}
    chart["blocks"].append(
        {**chart["blocks"][-1], "name": "sink", "id": "qmimo_capture_sink", "parameters": parameters}
    )
    chart["connections"] += [["uplink", "0", "sink", "0"], ["decoder", "pdus", "sink", "pdus"]]
    (place / "record.grc").write_text(yaml.safe_dump(chart, sort_keys=False))
    return place / "record.grc"


@pytest.fixture(scope="session")
def compiled(tmp_path_factory):
    place = tmp_path_factory.mktemp("examples")
    environment = {**os.environ, "HOME": str(place), "GRC_BLOCKS_PATH": str(folder("grc"))}
    command = [sys.executable, shutil.which("grcc"), "-o", place, *EXAMPLES, with_capture_sink(place)]
    done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=TIME_OUT)
    assert done.returncode == 0 and "error" not in (done.stdout + done.stderr).lower(), done.stdout + done.stderr
    return place


@pytest.fixture
def example(compiled, monkeypatch, tmp_path):
    """Makes an example's flowgraph in this process."""
    monkeypatch.syspath_prepend(compiled)
    monkeypatch.chdir(tmp_path)
    return lambda name, **parameters: getattr(importlib.import_module(name), name)(**parameters)


@contextlib.contextmanager
def process(*arguments, **settings):
    with subprocess.Popen([sys.executable, *arguments], **settings) as child:
        try:
            yield child
        finally:
            child.kill()


@pytest.mark.parametrize("path", EXAMPLES, ids=lambda path: path.stem)
def test_an_example_compiles_and_runs_from_left_to_right(path, compiled):
    compile((compiled / f"{path.stem}.py").read_text(), path.stem, "exec")
    chart = yaml.safe_load(path.read_text())
    left = {block["name"]: block["states"]["coordinate"][0] for block in chart["blocks"]}
    assert [(start, end) for start, _, end, _ in chart["connections"] if left[start] >= left[end]] == []


def test_the_papers_uplink(example, capfd):
    flowgraph = example("paper_uplink", frames=3)
    run(flowgraph)
    counts = flowgraph.counter.counts()
    assert counts["packets"] == 30 and counts["lost"] == 0 and counts["ber"] < 1e-3
    assert re.search(r"^ all +30 ", capfd.readouterr().out, re.M)


def test_a_recorded_uplink_decodes_to_pdus_and_files(example, tmp_path):
    recorder = example("record", frames=2, antennas=40, adc_bits=4)
    sent = Packets(recorder, recorder.uplink, "sent")
    run(recorder)
    decoder = example("decode_capture", capture="air.sigmf-meta", antennas=40)
    packets = Packets(decoder, decoder.receiver)
    run(decoder)
    for user in range(10):
        assert (tmp_path / f"payloads/user-{user}.bin").read_bytes() == b"".join(sent.values("payload")[user::10])
    assert packets.values("payload") == sent.values("payload")
    with pytest.raises(SystemExit, match="already holds payloads"):
        example("decode_capture", capture="air.sigmf-meta", antennas=40)


def test_the_over_the_air_recording_has_no_bit_error(compiled, shared, tmp_path):
    air = shared / "public/usrp-qpsk"
    flags = ["--capture", air / "capture.sigmf-meta", "--link-file", air / "link.toml", "--antennas", "1"]
    with process(compiled / "decode_capture.py", *flags, cwd=tmp_path) as child:
        assert child.wait(TIME_OUT) == 0
    assert [(tmp_path / "payloads/user-0.bin").read_bytes()] == expected_payloads(air)


def test_gr_fec_corrects_the_errors_in_our_llrs(example):
    flowgraph = example("fec_decoder")
    run(flowgraph)
    before, after = flowgraph.before.counts(), flowgraph.after.counts()
    assert before["packets"] == after["packets"] == 40 and before["lost"] == after["lost"] == 0
    assert before["ber"] > 5e-3 and after["ber"] < before["ber"] / 20


def test_stock_blocks_ahead_and_behind(example):
    flowgraph = example("stock_blocks", packets=10)
    run(flowgraph)
    assert flowgraph.counter.counts()["packets"] == 10 and flowgraph.counter.counts()["packet_errors"] == 0


def test_the_testbed_carries_files_and_outlives_its_sender(example, compiled, tmp_path):
    random = np.random.default_rng(0)
    files = {name: random.bytes(size) for name, size in {"a": 3000, "b": 700, "c": 1, "d": 400_000, "e": 5000}.items()}
    for name, data in files.items():
        (tmp_path / name).write_bytes(data)
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{probe.getsockname()[1]}"

    def sender(file0, file1):
        return process(compiled / "testbed_send.py", "--file0", file0, "--file1", file1, "--address", address)

    def arrived():
        return {(path.name[:6], path.read_bytes()) for path in tmp_path.glob("received/*.bin")}

    receiver = example("testbed_receive", address=address)
    packets = Packets(receiver, receiver.receiver)
    receiver.start()
    try:
        with sender("a", "b") as child:
            assert child.wait(TIME_OUT) == 0
        first = {("user-0", files["a"]), ("user-1", files["b"])}
        wait_until(lambda: arrived() == first)
        before = len(packets)
        with sender("d", "d"):  # killed in the middle of its files
            wait_until(lambda: len(packets) > before + 4)
        with sender("c", "e") as child:
            assert child.wait(TIME_OUT) == 0
        wait_until(lambda: arrived() == first | {("user-0", files["c"]), ("user-1", files["e"])})
    finally:
        stop(receiver)


class Radio(gr.hier_block2):
    """Stands in for a USRP: stock blocks on its ports, and settings that the real block must know."""

    def __init__(self, real, inputs=(), outputs=()):
        super().__init__("radio", *(gr.io_signature(len(side), len(side), 8) for side in (inputs, outputs)))
        for port, block in enumerate(inputs):
            self.connect((self, port), block)
        for port, block in enumerate(outputs):
            self.connect(block, (self, port))
        for name in (name for name in dir(real) if name.startswith("set_") and not hasattr(self, name)):
            setattr(self, name, lambda *arguments: None)


def test_the_uhd_receiver_decodes_the_uhd_transmitter_with_stand_ins_for_the_radios(example, monkeypatch):
    sinks = [blocks.vector_sink_c() for _ in range(2)]
    radio = Radio(uhd.usrp_sink, inputs=sinks)
    monkeypatch.setattr(uhd, "usrp_sink", lambda device, stream, length_tag: {"packet_len": radio}[length_tag])
    transmitter = example("uhd_transmit")
    transmitter.start()
    try:
        wait_until(lambda: all(len(tags_in(sink, "tx_eob")) >= 3 for sink in sinks))
    finally:
        stop(transmitter)
    starts, length = [offset for offset, _ in tags_in(sinks[0], "packet_len")], tags_in(sinks[0], "tx_eob")[2][0] + 1
    assert starts[:3] == [offset for offset, _ in tags_in(sinks[0], "tx_time")][:3] == [0, length // 3, length // 3 * 2]
    users = np.array([sink.data()[:length] for sink in sinks])
    assert np.abs(users).max() < 1

    random = np.random.default_rng(0)
    air = random.normal(size=(4, 4)).view(complex) @ users + random.normal(0, 0.05, (4, 2 * length)).view(complex)
    radio = Radio(uhd.usrp_source, outputs=[blocks.vector_source_c(row.tolist()) for row in air])
    monkeypatch.setattr(uhd, "usrp_source", lambda device, stream: radio)
    receiver = example("uhd_receive")
    packets = Packets(receiver, receiver.receiver)
    run(receiver)
    assert [payload[:9] for payload in packets.values("payload")] == [b"user 0 at", b"user 1 at"] * 3


LIVE_DEMO = """
import os, time
from PyQt5 import Qt
from gnuradio import blocks
from live_demo import live_demo

application = Qt.QApplication([])
demo, taps = live_demo(), blocks.vector_sink_f(32)
demo.connect(demo.taps, taps)
demo.start()
if hasattr(demo, "flowgraph_started"):  # later releases
    demo.flowgraph_started.set()
demo.show()

def until(condition):
    print(demo.counts, flush=True)
    while not (demo.counts["packets"] == 40 and condition(demo.counts["ber"])):
        application.processEvents()
        time.sleep(0.02)

def click(text):
    next(button for button in demo.findChildren(Qt.QRadioButton) if button.text() == text).click()

until(lambda ber: ber > 5e-3)
click("joint")
until(lambda ber: ber < 5e-4)
click("umpa (the paper)")
click("4")
until(lambda ber: ber == 0 and demo.uplink._source.adc_bits == 4)
demo.findChild(Qt.QDoubleSpinBox).setValue(-15)
demo.findChild(Qt.QDoubleSpinBox).editingFinished.emit()
until(lambda ber: ber > 5e-3)
assert max(taps.data()) == 1
assert any(label.text().endswith("good of 40") for label in demo.findChildren(Qt.QLabel))
demo.stop()
demo.wait()
os._exit(0)
"""


def test_the_live_demos_controls_change_its_error_rate(compiled, tmp_path):
    environment = {**os.environ, "QT_QPA_PLATFORM": "offscreen", "XDG_CONFIG_HOME": str(tmp_path)}
    with process("-c", LIVE_DEMO, cwd=compiled, env=environment) as child:
        assert child.wait(TIME_OUT) == 0


def test_demo_shows_what_was_received(qmimo_command):
    flags = "--antennas 16 --users 2 --taps 4 --adc-bits 3 --frames 3 --coding ldpc"
    status, output, _ = qmimo_command("demo", *flags.split())
    assert status == 0
    assert "6 of 6 packets arrived whole; 0 of " in output and output.count("3 of 3") == 2 and "#" in output


@pytest.mark.parametrize(
    "flags, status, words",
    [
        ("--detector umps", 2, "umpa"),
        ("--antennas 5000", 2, "antennas"),
        ("--gui --frames 3", 2, "--frames"),
        ("--gui", 2, "needs a display"),
        ("--antennas 2 --users 1 --taps 2 --ebn0 -60 --frames 1", 1, "no frame found"),
    ],
)
def test_demo_says_in_one_line_what_is_wrong(qmimo_command, monkeypatch, flags, status, words):
    for name in ("DISPLAY", "WAYLAND_DISPLAY", "QT_QPA_PLATFORM"):
        monkeypatch.delenv(name, raising=False)
    result, _, errors = qmimo_command("demo", *flags.split())
    assert result == status and words in errors and errors.count("\n") == 1


def test_demo_opens_the_live_window_and_ends_on_ctrl_c(tmp_path):
    script = """
from PyQt5 import Qt
from qmimo.cli.main import main

def show(window):
    print(window.windowTitle(), flush=True)

Qt.QWidget.show = show
raise SystemExit(main(["demo", "--gui"]))
"""
    scratch = {"XDG_CONFIG_HOME": str(tmp_path / "config"), "TMPDIR": str(tmp_path), "HOME": str(tmp_path / "home")}
    cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    environment = {**os.environ, "QT_QPA_PLATFORM": "offscreen", "XDG_CACHE_HOME": cache, **scratch}
    (tmp_path / "home").mkdir()
    with process("-c", script, env=environment, stdout=subprocess.PIPE, text=True) as child:
        assert "gr-qmimo live demo\n" in child.stdout
        time.sleep(1)
        child.send_signal(signal.SIGINT)
        assert child.wait(TIME_OUT) == 0
    assert not list(tmp_path.rglob("live_demo.py"))
