import json

import numpy as np
import pytest

from qmimo import QmimoError, QmimoWarning
from qmimo.uplink.measured import MeasuredChannels


def draw(paths, taps=8, antennas=4, users=1, frame=0):
    channels = MeasuredChannels([str(path) for path in paths], taps, antennas, users, 1e8, 0.35)
    return channels.draw(frame, np.random.default_rng(frame))


def correlation(one, other):
    return abs(np.vdot(one, other)) / np.linalg.norm(one) / np.linalg.norm(other)


def test_taps_are_used_in_turn_at_unit_mean_power(tmp_path):
    taps = np.random.default_rng(0).normal(size=(2, 3, 4, 2, 2)) @ [1e-6, 1e-6j]
    np.save(tmp_path / "h.npy", taps)
    drawn = np.array([draw([tmp_path], users=2, frame=frame) for frame in (2, 3)])
    np.testing.assert_allclose(drawn[:, :3], taps * 4 / np.linalg.norm(taps), atol=1e-6)
    assert not drawn[:, 3:].any()


def test_a_frequency_response_gives_back_its_taps(tmp_path):
    taps = np.random.default_rng(0).normal(size=(3, 4)) * [[0.2], [3], [0.5]]
    np.save(tmp_path / "h.npy", np.fft.fft(np.roll(np.pad(taps, ((0, 61), (0, 0))), -1, axis=0), axis=0).T)
    assert correlation(draw([tmp_path / "h.npy"], taps=3), taps) == pytest.approx(1)


def test_rays_land_on_their_taps_and_angles(tmp_path):
    rays = {"Delay": [[5e-8, 8e-8]], "Gain": [[-80, -100]], "Phase": [[0, 0]], "AOAAZ": [[90, 60]], "AOAEL": [[90, 90]]}
    (tmp_path / "rays.json").write_text(json.dumps(rays))
    expected = np.zeros((8, 4), complex)
    expected[2], expected[5] = 1, 0.1 * 1j ** np.arange(4)
    assert correlation(expected, draw([tmp_path / "rays.json"])) == pytest.approx(1)


def test_public_channels(shared):
    folder = shared / "public" / "kuleuven-channels"
    near = draw([folder / "ula-a.npy", folder / "ula-b.npy"], antennas=64, users=2)
    assert correlation(near[..., 0], near[..., 1]) > 0.8
    with pytest.warns(QmimoWarning, match="6 positions for 8 users"):
        assert np.linalg.matrix_rank(draw([folder], antennas=32, users=8).reshape(-1, 8)) == 8
    room = draw([shared / "public" / "nist-channels"], taps=16, antennas=32, users=10)
    np.testing.assert_allclose(np.sum(np.abs(room) ** 2, axis=(0, 1)), 32, rtol=1e-4)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (np.ones(5), "shape"),
        (np.ones((9, 4, 1)), "9 taps"),
        (np.ones((2, 3, 1)), "3 antennas, not 4"),
        (np.zeros((4, 16)), "zero"),
        (np.full((4, 16), np.nan), "finite"),
        ("", "no rays"),
        ('{"Delay": [1]}', "line 1 is not JSON with"),
        (None, "No such file"),
    ],
)
def test_a_bad_file_is_named(tmp_path, content, cause):
    path = tmp_path / ("h.json" if isinstance(content, str) else "h.npy")
    if isinstance(content, str):
        path.write_text(content)
    elif content is not None:
        np.save(path, content)
    with pytest.raises(QmimoError, match=f"{path.name}: .*{cause}"):
        draw([path])
