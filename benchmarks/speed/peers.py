"""Frequency-domain LMMSE equalisers that are given the channel, the noise power and the frame's place.

Sionna needs NumPy 2, so this file also runs as a script in Sionna's own environment, and does not import qmimo.
"""

import json
import sys
import time

import numpy as np
import scipy.fft


def numpy_equaliser(samples, channel, noise):
    """(time, users) symbols from (time, antennas) ``samples`` and a (taps, antennas, users) ``channel``."""
    size = scipy.fft.next_fast_len(len(samples))
    # SciPy's FFT, because before NumPy 2 NumPy's own works in double precision.
    response, spectrum = scipy.fft.fft(channel, size, axis=0), scipy.fft.fft(samples, size, axis=0)
    adjoint = response.conj().transpose(0, 2, 1)
    inverse = np.linalg.inv(adjoint @ response + noise * np.eye(channel.shape[2], dtype=np.complex64))
    return scipy.fft.ifft((inverse @ (adjoint @ spectrum[..., None]))[..., 0], axis=0)


def sionna_equaliser(samples, channel, noise):
    import torch
    from sionna.phy.mimo import lmmse_equalizer

    size = scipy.fft.next_fast_len(len(samples))
    response, spectrum = (torch.fft.fft(torch.from_numpy(array), size, dim=0) for array in (channel, samples))
    covariance = float(noise) * torch.eye(samples.shape[1], dtype=torch.complex64)
    return torch.fft.ifft(lmmse_equalizer(spectrum, response, covariance)[0], dim=0).numpy()


def measure(equaliser, given):
    """Seconds a frame, and the BER of QPSK, on the arrays of `contenders.given_to_peers`."""
    frames = list(zip(given["samples"], given["channels"], given["noise"]))
    bits = given["bits"]
    equaliser(*frames[0])
    start = time.perf_counter()
    symbols = [equaliser(*frame) for frame in frames]
    elapsed = time.perf_counter() - start
    decided = np.stack([np.real(symbols) < 0, np.imag(symbols) < 0], -1)[:, : bits.shape[2] // 2]
    return elapsed / len(frames), float(np.mean(decided.transpose(0, 2, 1, 3).reshape(bits.shape) != bits))


if __name__ == "__main__":
    print(json.dumps(measure(sionna_equaliser, np.load(sys.argv[1]))))
