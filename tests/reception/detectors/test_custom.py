"""Detectors of one's own in the library and in `decode`. Those of sweeps and blocks are tested with them."""

import json
import pickle
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import qmimo
from qmimo import Link, QmimoError, Receiver, Uplink
from qmimo.reception.detectors.registry import portable

LINK = Link(users=2, taps=3, payload_symbols=96)
SHAPE = (96, 2, 4)
SOURCE = """
import numpy as np
def detect(observation, prior=None):
    (span,) = observation.spans
    logs = -np.abs(span.linear[..., None] - observation.link.constellation) ** 2 / span.linear_variance[:, None]
    return logs if prior is None else logs + prior
def broken(observation):
    return 1 / 0
"""


@pytest.fixture(scope="module")
def sent():
    return next(Uplink(LINK, 16, ebn0=10, adc_bits=2).frames(1))


@pytest.fixture
def mine(tmp_path, monkeypatch):
    """The module ``mine``, in the current folder and nowhere else."""
    (tmp_path / "mine.py").write_text(SOURCE)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", [entry for entry in sys.path if entry])
    yield
    sys.modules.pop("mine", None)


def results(frame):
    return [(packet.payload, packet.detector) for packet in frame.packets]


def test_the_library_takes_a_name_or_the_function(mine, sent):
    (frame,) = Receiver(LINK, "mine:detect").decode(sent.samples)
    assert results(frame) == [(payload, "mine:detect") for payload in sent.payloads]
    frame = qmimo.detect(LINK, sent.samples, qmimo.estimate(LINK, sent.samples), sys.modules["mine"].detect)
    assert results(frame) == [(payload, "detect") for payload in sent.payloads]


def test_an_installed_package_offers_one_by_an_entry_point(mine, sent, tmp_path):
    (folder := tmp_path / "mine-1.dist-info").mkdir()
    (folder / "METADATA").write_text("Name: mine\nVersion: 1\n")
    (folder / "entry_points.txt").write_text("[qmimo.detectors]\nnearest = mine:detect\n")
    sys.path.append(str(tmp_path))
    (frame,) = Receiver(LINK, "nearest").decode(sent.samples)
    assert results(frame) == [(payload, "nearest") for payload in sent.payloads]


def test_decode_runs_it_and_names_the_line_at_which_it_fails(mine, sent, qmimo_command):
    qmimo.write_capture("air.sigmf-meta", sent.samples, link=LINK)
    status, output, _ = qmimo_command("decode", "air.sigmf-meta", "--json", "--detector", "mine:detect")
    assert status == 0
    assert [bytes.fromhex(json.loads(line)["payload"]) for line in output.splitlines()] == sent.payloads
    status, _, error = qmimo_command("decode", "air.sigmf-meta", "--detector", "mine:broken")
    assert status == 2 and "ZeroDivisionError: division by zero (mine.py, line 8)" in error and "Traceback" not in error


def test_a_link_file_cannot_name_code(mine, tmp_path):
    (tmp_path / "link.toml").write_text('users = 2\ntaps = 3\npayload_symbols = 96\ndetector = "mine:detect"\n')
    with pytest.raises(QmimoError, match="detector"):
        Link.load("link.toml")
    assert "mine" not in sys.modules


def test_priors_reach_it_as_log_probabilities_of_the_points(sent):
    llrs = np.random.default_rng(0).normal(0, 3, sent.bits.shape)

    def prior_alone(observation, prior=None):
        np.testing.assert_allclose(np.exp(prior).sum(axis=2), np.ones(SHAPE[:2]), rtol=1e-4)
        return prior

    (frame,) = Receiver(LINK, prior_alone, prior_llrs=llrs).decode(sent.samples)
    np.testing.assert_allclose(frame.llrs, llrs, atol=1e-3)


def test_impossible_points_leave_the_llrs_finite(sent):
    (frame,) = Receiver(LINK, lambda _: np.broadcast_to([0, -np.inf, -np.inf, -np.inf], SHAPE)).decode(sent.samples)
    assert np.isfinite(frame.llrs).all() and abs(frame.llrs).min() > 100


@pytest.mark.parametrize(
    ("returned", "message"),
    [
        (None, "not NoneType"),
        (np.zeros(SHAPE, complex), "not complex128"),
        (np.zeros(SHAPE[::-1]), r"\(96, 2, 4\), not \(4, 2, 96\)"),
        (np.full(SHAPE, 0.25), "take their logarithm"),
        (np.full(SHAPE, np.nan), "nan for symbol 0 of user 0"),
    ],
)
def test_a_wrong_answer_is_explained(sent, returned, message):
    with pytest.raises(QmimoError, match=message):
        list(Receiver(LINK, lambda observation: returned).decode(sent.samples))


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("mine.py:detect", "written like 'mine:detect'"),
        ("yours:detect", "no module 'yours'"),
        ("mine:absent", "mine.py has no function 'absent'"),
        ("upma", "umpa"),
        (3, "a name or a function"),
    ],
)
def test_a_wrong_name_is_explained_at_once(mine, name, message):
    with pytest.raises(QmimoError, match=message):
        Receiver(LINK, name)


def test_threads_may_send_one_detector_to_their_workers_at_once(mine):
    class Slow:
        def __reduce__(self):
            time.sleep(0.1)
            return int, ()

    detector = portable("mine:detect")
    detector.function.cargo = Slow()
    with ThreadPoolExecutor(2) as threads:
        parcels = list(threads.map(pickle.dumps, [detector] * 2))
    assert all(pickle.loads(parcel).function.cargo == 0 for parcel in parcels)  # so the code itself was sent
