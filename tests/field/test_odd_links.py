"""Odd but legal links, sent by a transmitter that shares no code with the package."""

import numpy as np
import pytest

from plain_air import Air
from qmimo import Link, Receiver
from qmimo.link.ldpc import transport_code

pytestmark = pytest.mark.filterwarnings("error::qmimo.QmimoWarning")
RANDOM = np.random.default_rng(1)
PHASES = np.exp(2j * np.pi * RANDOM.random((64, 3)))
SIGNS = RANDOM.choice([-1.0, 1.0], (64, 3))
ALONE = {"users": 1, "taps": 1}
ONE_BIT = {"adc_bits": 1, "antennas": 32}
OFFSETS = {"offsets": [2.4e-3, -2.4e-3, 1e-3]}


def in_turn(pilots):
    """Each user sends its column, and waits for its echoes to end, while the others are silent."""
    return np.concatenate([np.pad(pilots * mask, ((0, 4), (0, 0))) for mask in np.eye(pilots.shape[1])])


def zadoff_chu(length, root=1):
    index = np.arange(length)
    return np.exp(-1j * np.pi * root * index * (index + length % 2) / length)


def ring(count, radius=1):
    return [[radius * np.cos(angle), radius * np.sin(angle)] for angle in 2 * np.pi * (np.arange(count) + 0.5) / count]


def grid(side):
    return [[re, im] for re in range(1 - side, side, 2) for im in range(1 - side, side, 2)]


# The link's keys, then how it is recorded.
CASES = {
    "one antenna and one tap": (ALONE | {"modulation": "64qam"}, {"antennas": 1, "ebn0": 25}),
    "one antenna and four taps": ({"users": 1}, {"antennas": 1}),
    "as many users as antennas": ({}, {"antennas": 2, "ebn0": 25}),
    "no noise": ({"modulation": "64qam"}, {"ebn0": 200, "gap": 0}),
    "1,024 antennas": ({}, {"antennas": 1024, "adc_bits": 1, "ebn0": -10, "frames": 1}),
    "32 users": ({"users": 32, "taps": 2}, {"antennas": 64, "frames": 1}),
    "128 taps": ({"users": 1, "taps": 128, "profile": "uniform"}, {"frames": 1}),
    "more taps than payload": ({"taps": 64, "payload_symbols": 48, "profile": "uniform"}, {"frames": 2}),
    "pilots in turn": ({"users": 3, "pilots": in_turn(PHASES[:40])}, OFFSETS),
    "real pilots in turn": ({"users": 3, "pilots": in_turn(SIGNS[:40])}, {"adc_bits": 3, "antennas": 12, "frames": 10}),
    "real pilots and data": ({"pilots": SIGNS[:, :2], "modulation": "bpsk"}, ONE_BIT),
    "loud pilots": ({"pilots": 10 * PHASES[:, :2]}, {}),
    "pilots between zeros": ({"pilots": np.pad(PHASES[:, :2], ((30, 10), (0, 0)))}, {}),
    "a repeated word": ({"pilots": np.tile(PHASES[:32, :2], (4, 1))}, {}),
    "DFT pilots": ({"users": 4, "taps": 1, "pilots": np.fft.fft(np.eye(32))[:, :4]}, {}),
    "Zadoff-Chu roots": ({"pilots": np.stack([zadoff_chu(139), zadoff_chu(139, 25)], 1)}, OFFSETS),
    "Zadoff-Chu shifts": ({"pilots": np.stack([zadoff_chu(128), np.roll(zadoff_chu(128), 16)], 1)}, {}),
    "short pilots": ({"pilot_length": 24}, {}),
    "long pilots": ({"pilot_length": 4000}, {"offsets": [1e-4, -1e-4], "frames": 1}),
    "no guard and no gap": ({"guard": 0}, {"gap": 0, "adc_bits": 3}),
    "a long guard": ({"guard": 300}, OFFSETS),
    "on-off keying": ({"constellation": [[0, 0], [1, 0]]}, {}),
    "4-PAM": ({"constellation": [[-3, 0], [-1, 0], [3, 0], [1, 0]]}, OFFSETS),
    "16-APSK": ({"constellation": ring(4) + ring(12, 2.7)}, OFFSETS),
    "256-QAM": ({"constellation": grid(16)}, {"ebn0": 25}),
    "one payload symbol": ({"payload_symbols": 1, "coding": "none"}, ONE_BIT | {"gap": 0, "frames": 10}),
    "the shortest packet": ({"payload_symbols": 44}, {"gap": 0, "frames": 10}),
    "empty packets": ({}, {"payload": b""}),
    "unscrambled zeros": ({"coding": "none"}, ONE_BIT | {"payload": bytes(64)}),
    "a long frame": ({"payload_symbols": 50_000, "coding": "none"}, OFFSETS | {"frames": 1}),
    "the shortest LDPC packet": ({"coding": "ldpc", "code_rate": 1 / 3, "payload_symbols": 133}, {"ebn0": -3}),
    "LDPC with 8-PSK": ({"coding": "ldpc", "code_rate": 0.9, "modulation": "8psk"}, {"ebn0": 3}),
    "no roll-off": ({"samples_per_symbol": 2, "rolloff": 0, "modulation": "16qam"}, {"gap": 101}),
    "full roll-off": ({"samples_per_symbol": 2, "rolloff": 1, "modulation": "16qam"}, {"gap": 101}),
}
for rate in (2, 3, 5, 8):
    for pulse in ("rrc", "rect"):
        shaped = {"samples_per_symbol": rate, "pulse": pulse}
        CASES[f"{pulse} at {rate}, one bit"] = (shaped, ONE_BIT | OFFSETS | {"gap": 37, "ebn0": 10})
        CASES[f"{pulse} at {rate}, no gap"] = (shaped | ALONE | {"modulation": "16qam"}, {"gap": 0, "antennas": 2})


def send_and_receive(keys, recording):
    keys = {"users": 2, "taps": 4, "payload_symbols": 256} | keys
    air = Air(**keys)

    def encode(bits):  # which is checked against Sionna's elsewhere
        return transport_code(len(bits), air.bits, keys["code_rate"], air.width).encode(np.array(bits))

    samples, sent = air.record(**{"antennas": 8} | recording, encode=encode)
    return sent, [packet for frame in Receiver(Link(**keys)).decode(samples) for packet in frame.packets]


@pytest.mark.parametrize("name", CASES)
def test_every_packet_arrives_at_its_sample(name):
    sent, packets = send_and_receive(*CASES[name])
    assert [(packet.sample, packet.user, packet.payload) for packet in packets] == sent


def test_no_guard_costs_little_snr_at_one_bit():
    with_guard, without = (
        [packet.snr_db for packet in send_and_receive({"guard": guard}, ONE_BIT | {"frames": 12})[1]]
        for guard in (3, 0)
    )
    assert len(without) == 24 and min(without) > min(with_guard) - 2
