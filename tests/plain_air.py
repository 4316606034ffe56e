"""A slow, plain transmitter and channel, written from the standards and the air format without the package's code."""

import cmath
import math
import zlib

import numpy as np


def gold(seed, length):
    """TS 38.211, 5.2.1, a bit at a time."""
    x1, x2 = [1] + [0] * 30, [seed >> i & 1 for i in range(31)]
    for n in range(1600 + length):
        x1.append((x1[n + 3] + x1[n]) % 2)
        x2.append((x2[n + 3] + x2[n + 2] + x2[n + 1] + x2[n]) % 2)
    return [(x1[n + 1600] + x2[n + 1600]) % 2 for n in range(length)]


def point(modulation, bits):
    """TS 38.211, 5.1, for QPSK and QAM."""
    s = [1 - 2 * bit for bit in bits]
    if modulation == "bpsk":
        return complex(s[0])
    if modulation == "qpsk":
        return complex(s[0], s[1]) / math.sqrt(2)
    if modulation == "16qam":
        return complex(s[0] * (2 - s[2]), s[1] * (2 - s[3])) / math.sqrt(10)
    if modulation == "64qam":
        return complex(s[0] * (4 - s[2] * (2 - s[4])), s[1] * (4 - s[3] * (2 - s[5]))) / math.sqrt(42)
    (index,) = (i for i in range(8) if i ^ i >> 1 == 4 * bits[0] + 2 * bits[1] + bits[2])
    return cmath.exp(2j * math.pi * index / 8)


def to_bits(data):
    return [byte >> shift & 1 for byte in data for shift in range(7, -1, -1)]


def packet(payload, sequence, size):
    """``size`` bytes."""
    body = (sequence.to_bytes(2, "big") + len(payload).to_bytes(4, "big") + payload).ljust(size - 4, b"\0")
    return body + zlib.crc32(body).to_bytes(4, "little")


def root_raised_cosine(time, rolloff):
    """The textbook formula, kept off its singular points."""
    t = time + 1e-7
    top = np.sin(np.pi * t * (1 - rolloff)) + 4 * rolloff * t * np.cos(np.pi * t * (1 + rolloff))
    return top / (np.pi * t * (1 - (4 * rolloff * t) ** 2))


class Air:
    """The link with these keys. ``pilots`` is an array."""

    def __init__(self, **keys):
        self.keys, self.users, self.taps = keys, keys["users"], keys["taps"]
        if "constellation" in keys:
            points = np.array([complex(*pair) for pair in keys["constellation"]])
            self.points = points / np.sqrt(np.mean(abs(points) ** 2))
        else:
            name = keys.get("modulation", "qpsk")
            width = {"bpsk": 1, "qpsk": 2, "8psk": 3, "16qam": 4, "64qam": 6}[name]
            self.points = np.array([point(name, to_bits([label])[-width:]) for label in range(2**width)])
        self.width = int(math.log2(len(self.points)))
        self.bits = keys["payload_symbols"] * self.width
        if "pilots" in keys:
            self.pilots = keys["pilots"]
        else:
            tau = keys.get("pilot_length", max(64, 5 * self.users * self.taps))
            c = gold(keys.get("pilot_seed", 1234567), 2 * tau * self.users)
            self.pilots = np.array(
                [
                    [point("qpsk", c[2 * (tau * k + n) : 2 * (tau * k + n + 1)]) for k in range(self.users)]
                    for n in range(tau)
                ]
            )
        self.coding = keys.get("coding", "crc32")
        self.packet_bytes = int(self.bits * (keys.get("code_rate", 0.5) if self.coding == "ldpc" else 1)) // 8
        self.scrambler = None if self.coding == "none" else gold(987654321, self.bits * self.users)

    def symbols(self, user, payload, sequence, encode=None):
        """One user's frame. ``encode`` turns a packet's bits into a codeword."""
        bits = to_bits(payload if self.coding == "none" else packet(payload, sequence, self.packet_bytes))
        bits = list(encode(bits)) if self.coding == "ldpc" else (bits + [0] * self.bits)[: self.bits]
        if self.scrambler:
            bits = [bit ^ self.scrambler[self.bits * user + n] for n, bit in enumerate(bits)]
        labels = np.reshape(bits, (-1, self.width)) @ 2 ** np.arange(self.width)[::-1]
        guard, tail = np.zeros(self.keys.get("guard", self.taps - 1)), np.zeros(self.taps - 1)
        return np.concatenate([self.pilots[:, user], guard, self.points[labels], tail])

    def random_payload(self, random):
        if self.coding != "none":
            return random.bytes(self.packet_bytes - 10)
        return np.packbits(random.integers(0, 2, self.bits)).tobytes()

    def record(self, antennas, ebn0=20, adc_bits=None, frames=3, gap=100, offsets=0, seed=0, encode=None, payload=None):
        """Samples, (time, antennas), and each packet's (sample, user, payload).

        Each frame has a Rayleigh channel of its own, scaled to unit power over the array so that no frame fades away.
        """
        random, rate = np.random.default_rng(seed), self.keys.get("samples_per_symbol", 1)
        if rate == 1:
            pulse, lead, peak = np.ones(1), 0, 0
        elif self.keys.get("pulse") == "rect":
            pulse, lead, peak = np.ones(rate), 0, rate // 2
        else:
            lead, peak = 16 * rate, 0
            pulse = root_raised_cosine(np.arange(-lead, lead + 1) / rate, self.keys.get("rolloff", 0.35))
        pulse = pulse / np.linalg.norm(pulse)
        profile = np.ones(self.taps) if self.keys.get("profile") == "uniform" else np.logspace(0, -3, self.taps)
        length = len(self.pilots) + self.keys.get("guard", self.taps - 1) + self.keys["payload_symbols"] + self.taps - 1
        period, sent = length * rate + gap, []
        total = gap + frames * period
        samples = np.zeros((total + len(pulse) + self.taps * rate, antennas), complex)
        for frame in range(frames):
            start = gap + frame * period
            for user in range(self.users):
                sent.append((start + peak, user, self.random_payload(random) if payload is None else payload))
                train = np.zeros(length * rate, complex)
                train[::rate] = self.symbols(user, sent[-1][2], frame, encode)
                wave = np.convolve(train, pulse)
                wave *= np.exp(2j * np.pi * np.resize(offsets, self.users)[user] * np.arange(len(wave)) / rate)
                channel = random.normal(size=(self.taps, antennas, 2)) @ [1, 1j] * np.sqrt(profile)[:, None]
                channel *= np.sqrt(antennas) / np.linalg.norm(channel)
                for tap, gains in enumerate(channel):
                    samples[start + tap * rate :][: len(wave)] += np.outer(wave, gains)
        samples = samples[lead : lead + total]
        noise = 1 / (self.width * 10 ** (ebn0 / 10))
        samples += random.normal(size=(*samples.shape, 2)) @ [1, 1j] * np.sqrt(noise / 2)
        if adc_bits:
            half = 2 ** (adc_bits - 1)
            step = (1 + adc_bits**0.5 * 0.9) * np.sqrt((self.users / rate + noise) / 2) / half
            cells = np.floor(samples.view(float) / step).clip(-half, half - 1)
            samples = (2 * cells + 1).view(complex)
        return samples.astype(np.complex64), sent
