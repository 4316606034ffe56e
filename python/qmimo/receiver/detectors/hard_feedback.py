"""QA-UMPA-BDF with no trellis memory (J = 0), max-log messages and hard decision feedback.

The kernels keep the running residual e = v − G·s of the tentative decisions s. It holds the past decisions' share
(the paper's phi and psi) and the future ones' (its bias term) alike, so a symbol costs a pass over G only when its
decision changes. Moving a decision by δ changes the metric by 2·Re(conj(δ)·e) − G[0]·|δ|², and moving two users'
at once adds −2·Re(conj(δ)·G[0]·δ'). Messages pass only between users for whom that term could change the best point.
"""

import numpy as np

from qmimo.arrays import Array
from qmimo.dsp.filters import convolve
from qmimo.dsp.jit import helper, kernel
from qmimo.dsp.lanes import largest, load, load_some, store, store_some, times
from qmimo.receiver.alphabet import Alphabet
from qmimo.receiver.detectors.posterior import gaussian_posterior
from qmimo.receiver.detectors.spans import feedback_variance, own_gain
from qmimo.receiver.stages import Detection, Span

# Points of one user, its decision included, on which messages are kept.
_CANDIDATES = 4
_NO_PRIOR = np.zeros((0, 0, 0), np.float32)


def detect_span(span: Span, alphabet: Alphabet, prior: Array | None, iterations: int, from_zero: bool) -> Detection:
    points, gain, reach = alphabet.points, own_gain(span), len(span.gram) // 2
    response = np.ascontiguousarray(span.gram.transpose(2, 0, 1))
    if from_zero:
        labels, residual = np.empty(span.matched.shape, np.uint8), span.matched.copy()
        _first_sweep(residual, labels, span.rotation, response, points, _NO_PRIOR if prior is None else prior)
    else:
        labels = alphabet.nearest(span.linear)
        if prior is not None:
            labels = gaussian_posterior(points, span.linear, span.linear_variance, prior).argmax(0).astype(np.uint8)
        residual = span.matched - convolve(
            points[labels] * span.rotation, span.gram.transpose(0, 2, 1), reach, len(labels)
        )

    symbols, notes = _sweeps(
        residual, labels, span.rotation, response, points, alphabet.neighbours, alphabet.steps,
        _NO_PRIOR if prior is None else prior, 2 * iterations - from_zero,
    )  # fmt: skip
    variance = feedback_variance(alphabet, span, symbols)
    log_posterior = gaussian_posterior(points, symbols, variance, prior)
    _add_messages(log_posterior, notes, 1 / (gain * variance))
    return Detection(log_posterior, symbols, variance)


@helper
def _feed_back(residual: Array, response: Array, row: int, user: int, change: complex) -> None:
    time, users = residual.shape
    lags = response.shape[1]
    first = row - (lags >> 1)
    low, high = max(0, -first) * users, min(lags, time - first) * users
    for at in range(low, high, 8):
        leak = times(load_some(response, user * lags * users + at, high - at), change)
        store_some(residual, first * users + at, high - at, load_some(residual, first * users + at, high - at) - leak)


@kernel
def _first_sweep(residual: Array, labels: Array, rotation: Array, response: Array, points: Array, prior: Array) -> None:
    """The paper's first forward sweep, in which nothing is known of the future."""
    time, users = residual.shape
    for row in range(time):
        for user in range(users):
            gain, best = response[user, response.shape[1] >> 1, user].real, -np.inf
            seen = residual[row, user] * rotation[row, user].conjugate()
            labels[row, user] = 0
            for label in range(len(points)):
                point = points[label]
                metric = 2 * (seen * point.conjugate()).real - gain * (point.real**2 + point.imag**2)
                metric += prior[label, row, user] if len(prior) else 0
                if metric > best:
                    best, labels[row, user] = metric, label
            _feed_back(residual, response, row, user, points[labels[row, user]] * rotation[row, user])


@helper
def _pass_messages(
    centre: Array, doubters: Array, sizes: Array, moves: Array, beliefs: Array, messages: Array, count: int
) -> None:
    """Max-log messages among ``count`` users, forward and then backward over them. They are added to ``beliefs``."""
    for a in range(count):
        for b in range(count):
            for mine in range(_CANDIDATES):
                messages[a, b, mine] = 0
    for turn in range(2 * count - 1):
        a = turn if turn < count else 2 * count - 2 - turn
        for b in range(count):
            if a == b:
                continue
            cross = 2 * centre[doubters[a], doubters[b]]
            staying = np.float32(0)
            for mine in range(sizes[a]):
                lever, best = moves[a, mine].conjugate() * cross, np.float32(-np.inf)
                for theirs in range(sizes[b]):
                    pair = lever.real * moves[b, theirs].real - lever.imag * moves[b, theirs].imag
                    best = max(best, np.float32(beliefs[b, theirs] - messages[b, a, theirs] - pair))
                staying = best if mine == 0 else staying
                beliefs[a, mine] += best - staying - messages[a, b, mine]
                messages[a, b, mine] = best - staying


@kernel
def _sweeps(
    residual: Array, labels: Array, rotation: Array, response: Array, points: Array, neighbours: Array, steps: Array,
    prior: Array, sweeps: int,
) -> tuple[Array, Array]:  # fmt: skip
    """Sweep forward and backward in turn, and then once more without deciding, to collect the output.

    Returns the equalised symbols, and the messages as rows of (label, time, user, value).
    """
    time, users = residual.shape
    middle, spacing = response.shape[1] >> 1, steps[0, 2, 0]
    for label in range(len(points)):
        spacing = min(spacing, steps[label, 2, 0])
    centre, limits = np.empty((users, users), np.complex64), np.empty((3, users), np.float32)
    for user in range(users):
        strongest = 0.0
        for other in range(users):
            centre[user, other] = response[other, middle, user]
            strongest = max(strongest, abs(centre[user, other]) if other != user else 0.0)
        # A decision is in doubt if the next point is within the most that another user's move could add. That cannot
        # be while the residual stays inside a circle.
        gain, doubt = centre[user, user].real, 2 * strongest * spacing
        limits[0, user], limits[1, user] = gain, doubt
        limits[2, user] = max(gain * spacing - doubt, 0) ** 2 / (4 * spacing) if len(prior) == 0 else -1
    doubters, sizes = np.empty(users, np.int64), np.empty(users, np.int64)
    options, moves = np.empty((users, _CANDIDATES), np.int64), np.empty((users, _CANDIDATES), np.complex64)
    beliefs, alone = np.empty((users, _CANDIDATES), np.float32), np.empty((users, _CANDIDATES), np.float32)
    messages, metrics = np.empty((users, users, _CANDIDATES), np.float32), np.empty(16, np.float32)
    symbols, notes, noted = (
        np.empty((time, users), np.complex64),
        np.empty((time * users * (_CANDIDATES - 1), 4), np.float32),
        0,
    )
    # A row needs another look only if a decision within reach of it has changed since the last.
    stale = np.empty(time, np.uint8)
    for row in range(time):
        stale[row] = 1

    for sweep in range(sweeps + 1):
        deciding = sweep < sweeps
        for turn in range(time):
            row = time - 1 - turn if sweep & 1 else turn
            if deciding and not stale[row]:
                continue
            stale[row], count, changed = 0, 0, False
            for user in range(users):
                seen, label = residual[row, user] * rotation[row, user].conjugate(), labels[row, user]
                if not deciding:
                    symbols[row, user] = points[label] + seen * (np.float32(1) / max(limits[0, user], np.float32(1e-6)))
                if seen.real**2 + seen.imag**2 <= limits[2, user] or limits[0, user] <= 0:
                    continue
                base = 48 * np.int64(label)
                gains = 2 * (load(steps, base) * seen.real + load(steps, base + 16) * seen.imag)
                store(metrics, 0, gains - load(steps, base + 32) * limits[0, user])
                if len(prior):
                    for lane in range(16):
                        metrics[lane] += prior[neighbours[label, lane], row, user] - prior[label, row, user]
                best = largest(load(metrics, 0))
                if best <= -limits[1, user]:
                    continue
                size, clear = 1, best > limits[1, user]
                options[count, 0], moves[count, 0], beliefs[count, 0], alone[count, 0] = label, 0, 0, 0
                for lane in range(min(16, len(points) - 1)):
                    if metrics[lane] == best or (
                        not clear and metrics[lane] > -limits[1, user] and size < _CANDIDATES - 1
                    ):
                        options[count, size] = neighbours[label, lane]
                        moves[count, size] = (points[options[count, size]] - points[label]) * rotation[row, user]
                        beliefs[count, size] = alone[count, size] = metrics[lane]
                        size += 1
                        if clear or size == _CANDIDATES:
                            break
                if deciding and clear:
                    _feed_back(residual, response, row, user, moves[count, 1])
                    labels[row, user], changed = options[count, 1], True
                else:
                    doubters[count], sizes[count] = user, size
                    count += 1

            if count > 1:
                _pass_messages(centre, doubters, sizes, moves, beliefs, messages, count)
            for at in range(count):
                user, choice = doubters[at], 0
                for option in range(1, sizes[at]):
                    choice = option if beliefs[at, option] > beliefs[at, choice] else choice
                    if not deciding and beliefs[at, option] != alone[at, option]:
                        notes[noted, 0], notes[noted, 1], notes[noted, 2] = options[at, option], row, user
                        notes[noted, 3] = beliefs[at, option] - alone[at, option]
                        noted += 1
                if deciding and choice:
                    _feed_back(residual, response, row, user, moves[at, choice])
                    labels[row, user], changed = options[at, choice], True
            if changed:
                for near in range(max(0, row - middle), min(time, row + middle + 1)):
                    stale[np.uint64(near)] = 1
    return symbols, notes[:noted]


@kernel
def _add_messages(log_posterior: Array, notes: Array, scales: Array) -> None:
    for note in range(len(notes)):
        user = int(notes[note, 2])
        log_posterior[int(notes[note, 0]), int(notes[note, 1]), user] += notes[note, 3] * scales[user]
