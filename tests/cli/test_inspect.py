import json
from xml.etree import ElementTree

import numpy as np
import pytest

from capture_files import stored

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


@pytest.fixture
def inspect(qmimo_command):
    def run(*arguments):
        status, output, errors = qmimo_command("inspect", *arguments, "--json")
        assert (status, errors) == (0, "")
        return json.loads(output, parse_constant=pytest.fail)

    return run


@pytest.mark.parametrize(
    ("name", "bits"),
    [("qpsk-1bit", 1), ("bpsk-2bit-uncoded", 2), ("8psk-3bit", 3), ("16qam-4bit", 4), ("64qam-float", None)],
)
def test_adc_bits_of_the_recordings(shared, inspect, name, bits):
    assert inspect(shared / "captures" / name / "capture.sigmf-data")["adc_bits"] == bits


def test_a_real_recording(shared, inspect, qmimo_command):
    path = shared / "public/sigmf-logo/sigmf_logo.sigmf-meta"
    report = inspect(path)
    assert [report[key] for key in ("complex", "antennas", "samples", "seconds")] == [False, 2, 288_000, 6]
    assert "288,000 real samples on each antenna, 6 s at 48,000 S/s" in qmimo_command("inspect", path)[1]


def test_each_antenna_is_described(tmp_path, inspect, qmimo_command):
    parts = np.random.default_rng(0).normal(size=(20_000, 5, 2))
    parts[:, 1] = 10 * parts[:, 1] + [3, -4]
    parts[:, 2] = np.clip(parts[:, 2], -1, 1)
    parts[:, 3], parts[:, 4], parts[:50, 0] = 0.1, np.nan, np.inf
    parts.astype("<f4").tofile(tmp_path / "x.cf32")
    sound, strong, clipping, dead, lost = inspect(tmp_path / "x.cf32", "--antennas", 5)["per_antenna"]
    assert (sound["power_db"], strong["power_db"]) == pytest.approx((3.01, 23.01), abs=0.1)
    assert strong["dc"] == pytest.approx([3, -4], abs=0.2)
    assert (sound["clipped"], clipping["clipped"]) == pytest.approx((0, 0.3173), abs=0.01)
    assert (dead["power_db"], lost["power_db"], lost["invalid"], sound["invalid"]) == (None, None, 20_000, 50)
    table = qmimo_command("inspect", tmp_path / "x.cf32", "--antennas", 5)[1].splitlines()
    assert table[-2].split()[:2] == ["3", "dead"]
    part = inspect(tmp_path / "x.cf32", "--antennas", 5, "--samples", 30, "--requantize", 1)
    assert (part["samples"], part["inspected"], part["adc_bits"]) == (20_000, 30, 1)


@pytest.mark.parametrize("samples", [np.exp(0.3j * np.arange(3000)), np.zeros(1), np.full(20, np.nan)])
def test_the_plot_keeps_a_name_as_text_and_replaces_nothing(tmp_path, qmimo_command, samples):
    path, plot = tmp_path / r"$\broken{<&$ 録音.cf32", tmp_path / "plot.svg"
    path.write_bytes(stored(samples, "<f4"))
    assert qmimo_command("inspect", path, "--plot", plot)[::2] == (0, "")
    assert ElementTree.parse(plot).getroot().tag.endswith("svg") and "Spectrum" in plot.read_text()
    assert qmimo_command("inspect", path, "--plot", plot)[::2] == (
        2,
        f"qmimo: error: {plot} exists; use --overwrite to replace it\n",
    )
    assert qmimo_command("inspect", path, "--plot", path, "--overwrite")[0] == 2
