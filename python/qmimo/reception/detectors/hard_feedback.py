"""QA-UMPA-BDF with no trellis memory (J = 0), max-log messages and hard decision feedback.

It keeps the running residual e = v − G·s of the tentative decisions s. That holds the past decisions' share (the
paper's phi and psi) and the future ones' (its bias term) alike, so a symbol costs a pass over G only when its decision
changes. `hard_kernels` has what is done at one time, and `doubt` says which messages are passed.
"""

import numpy as np

from qmimo.arrays import Array, Bytes1, Bytes2, Complex2, Real1, Single3
from qmimo.dsp.jit import borrowing, kernel, routine
from qmimo.reception.alphabet import Alphabet, Tables, nearest
from qmimo.reception.detectors.decisions import Decisions, add_symbol, decisions_of, equalised_symbols
from qmimo.reception.detectors.hard_kernels import Doubts, decide, is_clear, new_doubts, weigh
from qmimo.reception.detectors.posterior import gaussian_posterior
from qmimo.reception.detectors.posterior_kernels import distances
from qmimo.reception.detectors.result import Detection
from qmimo.reception.detectors.spans import Form, feedback_variance, form_of
from qmimo.reception.observation import Span

# What is known of a time. It is stale if a decision within reach of it has changed since it was last decided.
_STALE, _IN_DOUBT, _SETTLED = range(3)
_NO_PRIOR = np.zeros((0, 0, 0), np.float32)
# As first labels: those of the points nearest to the linear equaliser's symbols.
_NEAREST = np.zeros((0, 0), np.uint8)


def detect_span(span: Span, alphabet: Alphabet, prior: Array | None, iterations: int, from_zero: bool) -> Detection:
    """Sweep forwards and backwards ``iterations`` times. ``prior`` is ln P(x): (points, rows, users)."""
    form, known = form_of(span), _NO_PRIOR if prior is None else prior
    if from_zero:
        labels = _first_sweep(form, alphabet.points, known)
    elif prior is None:
        labels = _NEAREST
    else:
        labels = gaussian_posterior(alphabet.points, form.linear, form.linear_variance, prior).argmax(0)
    result = _detect(alphabet.tables, form, labels.astype(np.uint8, copy=False), known, int(from_zero), 2 * iterations)
    if prior is not None:
        np.add(result[0], prior, out=result[0])
    return Detection(*result)


@routine
def _detect(
    tables: Tables, form: Form, labels: Bytes2, prior: Single3, first_sweep: int, sweeps: int
) -> tuple[Single3, Complex2, Real1]:
    """The log-posterior less the prior, the symbols and their variance. Even sweeps go forwards, and odd ones back."""
    labels = labels if len(labels) else nearest(tables, form.linear)
    decisions, doubts = decisions_of(form, tables.points, labels), new_doubts(tables, form.gram, prior)
    states = np.empty(len(labels), np.uint8)
    for row in range(len(states)):
        states[row] = _STALE
    for sweep in range(first_sweep, sweeps):
        _sweep(decisions, doubts, states, sweep % 2 == 1)

    symbols = equalised_symbols(decisions)
    variance = feedback_variance(tables, form, symbols)
    log_posterior = distances(tables.points, symbols, variance)
    for row in range(len(states)):
        if states[row] == _SETTLED or is_clear(decisions, doubts, row):
            continue
        # The distances take the other users' decisions as sure. The messages allow for their doubts.
        for at in range(weigh(decisions, doubts, row)):
            user = doubts.users[at]
            scale = 1 / (doubts.centre[user, user].real * variance[user])
            for option in range(1, doubts.sizes[at]):
                log_posterior[doubts.labels[at, option], row, user] += scale * doubts.heard[at, option]
    return log_posterior, symbols, variance


@routine
@borrowing
def _sweep(decisions: Decisions, doubts: Doubts, states: Bytes1, backwards: bool) -> None:
    """Decide each stale time again. The others would come out as they are."""
    time, reach = len(states), decisions.response.shape[1] >> 1
    for turn in range(time):
        row = time - 1 - turn if backwards else turn
        if states[np.uint64(row)] != _STALE:
            continue
        changed, doubters = (False, 0) if is_clear(decisions, doubts, row) else decide(decisions, doubts, row)
        states[np.uint64(row)] = _IN_DOUBT if doubters > 1 else _SETTLED
        if changed:
            for near in range(max(0, row - reach), min(time, row + reach + 1)):
                states[np.uint64(near)] = _STALE


@kernel
def _first_sweep(form: Form, points: Array, prior: Array) -> Array:
    """The labels from the paper's first forward sweep, in which nothing is known of the future."""
    (time, users), labels = form.matched.shape, np.zeros(form.matched.shape, np.uint8)
    decisions = decisions_of(form, np.zeros_like(points), labels)
    for row in range(time):
        for user in range(users):
            gain, best = form.gram[len(form.gram) >> 1, user, user].real, -np.inf
            seen = decisions.residual[row, user] * form.rotation[row, user].conjugate()
            for label, point in enumerate(points):
                metric = 2 * (seen * point.conjugate()).real - gain * (point.real**2 + point.imag**2)
                metric += prior[label, row, user] if len(prior) else 0
                if metric > best:
                    best, labels[row, user] = metric, label
            add_symbol(decisions, row, user, points[labels[row, user]] * form.rotation[row, user])
    return labels
