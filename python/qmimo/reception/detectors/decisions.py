"""Tentative decisions, with what they leave unexplained of the matched filter's output."""

from typing import NamedTuple

import numpy as np

from qmimo.arrays import Bytes2, Complex1, Complex2, Complex3
from qmimo.dsp.columns import subtract_scaled
from qmimo.dsp.filters import less_convolved
from qmimo.dsp.jit import borrowing, helper, routine
from qmimo.dsp.lanes import flat
from qmimo.dsp.space import scratch2, scratch3
from qmimo.reception.alphabet import UNKNOWN
from qmimo.reception.detectors.spans import Form


class Decisions(NamedTuple):
    """The decided symbols are s = points[labels]·rotation.

    Moving one by δ changes the metric by 2·Re(conj(δ)·residual) − G[0]·|δ|².

    Attributes:
        labels, rotation, residual: (time, users). The residual is v − G·s.
        response: (users, lags, users): what a symbol of each user adds to the rows of v around it.
    """

    points: Complex1
    labels: Bytes2
    rotation: Complex2
    residual: Complex2
    response: Complex3


@routine
def decisions_of(form: Form, points: Complex1, labels: Bytes2) -> Decisions:
    """It keeps ``labels``, and does not copy them."""
    (time, users), gram = labels.shape, form.gram
    taps, response = scratch3(len(gram), users, users), scratch3(users, len(gram), users)
    for lag in range(len(gram)):
        for user in range(users):
            for other in range(users):
                taps[lag, other, user] = response[other, lag, user] = gram[lag, user, other]
    symbols = scratch2(time, users)
    values, decided, rotation = flat(symbols), flat(labels), flat(form.rotation)
    for at in range(len(values)):
        values[at] = points[decided[at]] * rotation[at]
    residual = less_convolved(form.matched, symbols, taps, len(gram) >> 1)
    return Decisions(points, labels, form.rotation, residual, response)


@routine
def equalised_symbols(decisions: Decisions) -> Complex2:
    """What the matched filter shows of each symbol once all the others are cancelled. Zero for an absent user."""
    (points, labels, rotation, residual, response), (time, users) = decisions, decisions.labels.shape
    symbols = scratch2(time, users)
    for user in range(users):
        gain = response[user, response.shape[1] >> 1, user].real
        scale = np.float32(1 / max(gain, 1 / UNKNOWN))
        for row in range(time):
            at = np.uint64(row), np.uint64(user)
            error = residual[at] * rotation[at].conjugate()
            decided = points[labels[at]] if gain > 0 else np.complex64(0)
            symbols[at] = decided + np.complex64(complex(error.real * scale, error.imag * scale))
    return symbols


@helper
@borrowing
def step_to(decisions: Decisions, row: int, user: int, label: int) -> complex:
    """δ, if one decision became ``label``."""
    return (decisions.points[label] - decisions.points[decisions.labels[row, user]]) * decisions.rotation[row, user]


@helper
@borrowing
def relabel(decisions: Decisions, row: int, user: int, label: int) -> None:
    add_symbol(decisions, row, user, step_to(decisions, row, user, label))
    decisions.labels[row, user] = label


@helper
@borrowing
def add_symbol(decisions: Decisions, row: int, user: int, value: complex) -> None:
    """Take out of the residual what this ``value`` explains."""
    response = decisions.response
    subtract_scaled(decisions.residual, row - (response.shape[1] >> 1), response[user], value)
