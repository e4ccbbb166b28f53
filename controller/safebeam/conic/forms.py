"""Each method's terms in a conic margin, as in the paper's Table I. The margin starts as s."""

import math
from collections.abc import Callable

import numpy as np

from safebeam.conic.margin import ConicMargin, Constants
from safebeam.methods import bernstein, bounded, decomposition, nominal, sphere


def _nominal(margin: ConicMargin, constants: Constants) -> None:
    """Nothing is added."""


def _sphere(margin: ConicMargin, constants: Constants) -> None:
    margin.minimise_over_ball(constants[0])


def _bernstein(margin: ConicMargin, constants: Constants) -> None:
    margin.add_trace()
    margin.subtract_norm(constants[0], margin.Q, math.sqrt(2) * margin.r)
    margin.subtract_negative_eigenvalue(constants[1])


def _decomposition(margin: ConicMargin, constants: Constants) -> None:
    margin.add_trace()
    margin.subtract_norm(constants[0], margin.r)
    margin.subtract_norm(constants[1], margin.Q)


def _bounded(margin: ConicMargin, constants: Constants) -> None:
    margin.add_trace(2 * constants[0])  # the real form has twice the trace
    margin.subtract_norm(constants[1], margin.r)
    size = len(margin.real_Q)
    j, k = np.triu_indices(size)
    # An entry above the diagonal stands for its mirror image too.
    entries = np.where(j == k, 1 / math.sqrt(8), math.sqrt(2))[:, None] * margin.real_Q[j, k]
    for group in range(size):
        margin.subtract_norm(constants[2], entries[(j + k) % size == group])


# By `Method.margins`, which a method shares with its published and fixed-direction forms.
FORMS: dict[object, Callable[[ConicMargin, Constants], None]] = {
    nominal.METHOD.margins: _nominal,
    sphere.METHOD.margins: _sphere,
    bernstein.METHOD.margins: _bernstein,
    decomposition.METHOD.margins: _decomposition,
    bounded.METHOD.margins: _bounded,
}
