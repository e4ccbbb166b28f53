"""Every user's margin to second order in its Z, at given beams."""

from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from safebeam.design.newton.frames import Frame, lift
from safebeam.methods.derivatives import EXPAND
from safebeam.numerics.arrays import Complexes, Reals
from safebeam.numerics.blas import ADJOINT, PLAIN, TRANSPOSE, multiply
from safebeam.numerics.compiled import kernel
from safebeam.numerics.linalg import abs2, inner


class Margins(NamedTuple):
    """A method as kernels see it; the fields are those of `Derivatives` and `Method`."""

    address: int  # of the compiled `expand`
    num_pairs: int
    num_outers: int
    entrywise: bool
    trace: float
    ball: bool
    concave: bool
    fixed_directions: bool
    constants: Reals  # (users, constants)


class Expansion(NamedTuple):
    """What `expand` wrote for each user, lifted from M to Z."""

    margin: Reals  # (users,)
    bonus: Reals  # what rounding the kinks adds to the margin
    gradient: Complexes  # (users, n, n)
    terms: Complexes  # (users, slots, n, n): the pairs, the outers, the entrywise weights
    weights: Reals  # (users, outers)


@intrinsic  # type: ignore[untyped-decorator]
def _call(typing: Any, address: Any, arguments: Any) -> Any:
    """Call the `expand` at `address`. Methods thus compile apart from the engine, when needed."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kinds = [context.get_value_type(kind) for kind in EXPAND.args]
        prototype = ir.FunctionType(context.get_value_type(EXPAND.return_type), kinds)
        unpacked = [builder.extract_value(values[1], j) for j in range(len(kinds))]
        return builder.call(builder.inttoptr(values[0], prototype.as_pointer()), unpacked)

    return EXPAND.return_type(address, types.Tuple(EXPAND.args)), lower


@kernel
def expand(
    frame: Frame, margins: Margins, signs: Reals, beams: Complexes, smoothing: Reals
) -> Expansion:
    num_users, n = beams.shape
    lifted = 2 * margins.num_pairs + margins.num_outers
    slots = lifted + margins.entrywise
    margin, weights = np.empty(num_users), np.zeros((num_users, margins.num_outers))
    bonus = np.empty(num_users)
    gradient = np.empty((num_users, n, n), np.complex128)
    terms = np.empty((num_users, slots, n, n), np.complex128)
    seen, signed = (
        np.empty((n + 1, num_users), np.complex128),
        np.empty((n + 1, num_users), np.complex128),
    )
    M = np.empty((n + 1, n + 1), np.complex128)
    for i in range(num_users):
        view = frame.views[i]
        multiply(view, PLAIN, beams, TRANSPOSE, seen)
        for a in range(n + 1):
            for k in range(num_users):
                signed[a, k] = signs[i, k] * seen[a, k]
        multiply(signed, PLAIN, seen, ADJOINT, M)
        written = np.zeros((1 + slots, n + 1, n + 1), np.complex128)
        margin[i], rounded = _call(
            margins.address, (M, margins.constants[i], smoothing[i], written, weights[i])
        )
        bonus[i] = rounded - margin[i]
        lift(view, frame.white, written[0], gradient[i])
        for slot in range(0 if margins.fixed_directions else lifted):  # only steps need these
            lift(view, frame.white, written[1 + slot], terms[i, slot])
        for a in range(n if margins.entrywise else 0):
            for b in range(n):
                terms[i, lifted, a, b] = abs2(view[0, 0]) ** 2 * written[slots, a, b]
    return Expansion(margin, bonus, gradient, terms, weights)


@kernel
def pulls(signs: Reals, gradient: Complexes, beams: Complexes) -> Complexes:
    """``signs[i, k] R_i w_k``, (users, beams, n): half the gradient of ``tr(R_i Z_i)`` in w_k."""
    num_users, n = beams.shape
    products = np.empty((num_users, num_users * n), np.complex128)
    multiply(beams, PLAIN, gradient.reshape(num_users * n, n), TRANSPOSE, products)
    result = np.empty((num_users, num_users, n), np.complex128)
    for i in range(num_users):
        for k in range(num_users):
            for a in range(n):
                result[i, k, a] = signs[i, k] * products[k, i * n + a]
    return result


@kernel
def gradient_change(
    signs: Reals, margins: Margins, here: Expansion, beams: Complexes, step: Complexes
) -> Complexes:
    """How each user's gradient in Z changes along `step`, to first order."""
    num_users, n = beams.shape
    change = np.empty((num_users, n, n), np.complex128)
    everyone, dZ = np.empty((n, n), np.complex128), np.empty((n, n), np.complex128)
    half, whole = np.empty((n, n), np.complex128), np.empty((n, n), np.complex128)
    multiply(step, ADJOINT, beams, PLAIN, everyone)
    first_outer = 2 * margins.num_pairs
    for i in range(num_users):
        own = 1 + signs[i, i]
        for a in range(n):
            for b in range(n):
                mine = step[i, a] * beams[i, b].conjugate() + beams[i, a] * step[i, b].conjugate()
                dZ[a, b] = own * mine - everyone[a, b].conjugate() - everyone[b, a]
                change[i, a, b] = 0.0
                if margins.entrywise:
                    weight = here.terms[i, first_outer + margins.num_outers, a, b]
                    change[i, a, b] -= complex(
                        weight.real * dZ[a, b].real, weight.imag * dZ[a, b].imag
                    )
        for slot in range(0, first_outer, 2):
            multiply(here.terms[i, slot], PLAIN, dZ, PLAIN, half)
            multiply(half, PLAIN, here.terms[i, slot + 1], PLAIN, whole)
            for a in range(n):
                for b in range(n):
                    change[i, a, b] -= 0.5 * (whole[a, b] + whole[b, a].conjugate())
        flat, direction = change[i].ravel().view(np.float64), dZ.ravel().view(np.float64)
        for j in range(margins.num_outers):
            outer, along = here.terms[i, first_outer + j].ravel().view(np.float64), 0.0
            for a in range(len(flat)):
                along += outer[a] * direction[a]
            along *= here.weights[i, j]
            for a in range(len(flat)):
                flat[a] -= along * outer[a]
    return change


@kernel
def linear_margins(signs: Reals, gradient: Complexes, beams: Complexes) -> Reals:
    """``tr(gradient_i Z_i)``."""
    pull = pulls(signs, gradient, beams)
    margins = np.empty(len(beams))
    for i in range(len(beams)):
        margins[i] = inner(beams.ravel(), pull[i].ravel()).real
    return margins
