"""An upper bound on ``P(q < 0)``, on lanes, for ``q = s + 2 Re(bᴴe) + eᴴQe`` and ``e ~ CN(0, I)``.

Reflections that turn b onto the first axis and make Q tridiagonal give ``M(z) = E exp(-z q)`` by a
three-term recurrence, with no eigenvalues. ``P(q < 0)`` is the integral of ``M(z) / (2πi z)`` up
the line ``z = c + jy``, which the trapezoid rule sums with a step h. Neither of its errors can
make the result too small:

- **Aliasing.** With a node on the real axis, Poisson's formula makes the whole sum equal to
  ``Σ_m exp(-2π m c / h) P(q < 2π m / h)``. The term for m = 0 is the answer, and none is negative.
- **Truncation.** Beyond the last node Y, the exponential factor of ``|M|`` only falls, and
  ``|det(I + zQ)|²`` grows by ``1 + θ (y²/Y² - 1)`` at least, where ``1 - θ`` is its value on the
  axis over that at Y. So the rest is at most ``|M| (1 - ½ ln θ) / π``, which is added.
"""

import math
from typing import NamedTuple

from safebeam.numerics.compiled import lean_kernel
from safebeam.numerics.lane_math import exp, log, turn
from safebeam.numerics.lanes import (
    Block,
    Lanes,
    Mask,
    abs2,
    anywhere,
    cartesian,
    conj,
    fma,
    full,
    maximum,
    minimum,
    sqrt,
    where,
)

_SLACK = 0.004  # of the level that matters, for each of the two errors; less takes more nodes
_MAX_NODES = 400  # past these the bound still holds, and is only looser
_STRIDE = 1.5  # between the abscissae that are tried
_CLEARANCE = 1.9  # the nearest pole is at least this many times the abscissa
_MAX_STRIDES = 30
_ROUNDING = 1e-7  # of M on the axis: above the error of `exp` and `turn`, summed over the nodes


class Tail(NamedTuple):
    bound: Lanes  # on P(q < 0)
    density: Lanes  # of q at zero, as an estimate
    deviation: Lanes  # of q


class _Form(NamedTuple):
    centre: Lanes  # s
    diagonal: Block  # of the tridiagonal Q
    squares: Block  # ‖b‖², then the squares of the entries beside the diagonal


@lean_kernel
def tail_below_zero(
    centre: Lanes, b: Block, Q: Block, level: float, spare: Block, chain: Block
) -> Tail:
    """Close to the truth where that is near `level`. Only Q's lower triangle is read.

    It overwrites all four blocks. `spare` is shaped as `b`, and `chain` holds two real rows.
    """
    form = _Form(centre, chain[0], chain[1])
    _tridiagonalise(b, Q, spare, form)
    mean, variance = centre, full(0.0)
    for j in range(len(b)):
        mean += form.diagonal[j]
        variance += form.diagonal[j] * form.diagonal[j] + 2 * form.squares[j]
    certain = variance <= 1e-24 * mean * mean
    gaussian_saddle = (mean + sqrt(mean * mean + 4 * variance)) / (2 * variance)
    c = _abscissa(form, where(certain, 0.0, maximum(gaussian_saddle, 0.5 / sqrt(variance))))
    bound, density = _integrate(form, c, level, ~certain & (c > 0))
    bound = where(certain & (mean >= 0), 0.0, minimum(bound, 1.0))
    return Tail(bound, density, sqrt(variance))


@lean_kernel
def _tridiagonalise(v: Block, Q: Block, p: Block, form: _Form) -> None:
    """Householder's method, on b and then on each column of Q. `v` starts as b."""
    size = len(v)
    for k in range(size):
        square = full(0.0)
        for i in range(k, size):
            square += abs2(v[i])
        form.squares[k] = square
        if k < size - 1:
            norm, head = sqrt(square), sqrt(abs2(v[k]))
            v[k] += norm * where(head > 1e-150, v[k] / head, 1.0)
            tau = where(square > 1e-290, 1 / (square + norm * head), 0.0)
            _reflect(Q, k, v, tau, p)
        form.diagonal[k] = Q[k, k].real
        for i in range(k + 1, size):
            v[i] = Q[i, k]


@lean_kernel
def _reflect(Q: Block, first: int, v: Block, tau: Lanes, p: Block) -> None:
    """``Q ← (I - τ v vᴴ) Q (I - τ v vᴴ)``, in the rows and columns from `first` on."""
    size = len(v)
    for i in range(first, size):
        own, total = v[i], Q[i, i].real * v[i]
        for j in range(first, i):
            total = fma(total, Q[i, j], v[j])
            p[j] = fma(p[j], conj(Q[i, j]), own)
        p[i] = total
    along = full(0.0)
    for i in range(first, size):
        along += (conj(v[i]) * p[i]).real
    for i in range(first, size):
        p[i] = tau * (0.5 * tau * along * v[i] - p[i])
        own, change = v[i], p[i]
        for j in range(first, i + 1):
            Q[i, j] = fma(fma(Q[i, j], own, conj(p[j])), change, conj(v[j]))


@lean_kernel
def _on_axis(form: _Form, c: Lanes) -> tuple[Lanes, Lanes, Mask]:
    """``M(c)`` as an exponent and ``det(I + cQ)``, and whether ``I + cQ`` is positive definite."""
    det, minor, coupling = full(1.0), full(0.0), full(0.0)
    inside = c > 0
    for j in range(len(form.diagonal) - 1, -1, -1):
        det, minor = (1 + c * form.diagonal[j]) * det - coupling * minor, det
        coupling = c * c * form.squares[j]
        inside &= det > 0
    return coupling * minor / det - c * form.centre, det, inside


@lean_kernel
def _abscissa(form: _Form, c: Lanes) -> Lanes:
    """From a guess, to near the least ``M(c) / c`` that is well clear of the poles; else 0."""
    clear = c < 0
    for _ in range(_MAX_STRIDES):
        overshot = (form.centre > 0) & (_on_axis(form, c)[0] > 20)  # the pole pulls M up
        clear = _on_axis(form, _CLEARANCE * c)[2] & ~overshot
        if not anywhere(~clear & (c > 0) & (c < math.inf)):
            break
        c = where(clear, c, c / _STRIDE)
    power, det, _ = _on_axis(form, c)
    rising = clear
    for _ in range(_MAX_STRIDES):
        next_power, next_det, _ = _on_axis(form, _STRIDE * c)
        rising &= (exp(next_power - power) * det < _STRIDE * next_det) & (power > -200)
        if not anywhere(rising):
            break
        rising &= _on_axis(form, _CLEARANCE * _STRIDE * c)[2]
        c, power, det = where(rising, _STRIDE * c, c), next_power, next_det
    return where(clear, c, 0.0)


@lean_kernel
def _period(form: _Form, c: Lanes, slack: float) -> Lanes:
    """The least ``2π / h`` at which each of the two nearest aliases is within `slack`.

    The one for m = -1 is at most ``M(x) exp(-2π (x - c) / h)``, for any x short of the pole.
    """
    depth, least = -math.log(slack), full(math.inf)
    for further in (1.4, _CLEARANCE):
        power, det, _ = _on_axis(form, further * c)
        least = minimum((power - log(det) + depth) * (1 / (further - 1)), least)
    return maximum(least, depth) / c


@lean_kernel
def _integrate(form: _Form, c: Lanes, level: float, wanted: Mask) -> tuple[Lanes, Lanes]:
    """The bound and the density; a bound of 1 where it is not `wanted`."""
    power, axis_det, _ = _on_axis(form, c)
    chernoff = exp(power) / axis_det
    weight = 2 / _period(form, c, _SLACK * level)  # the step over π
    total, density = 0.5 * weight * chernoff / c, 0.5 * weight * chernoff
    rest, going = chernoff, wanted & (chernoff > _SLACK * level)
    for node in range(1, _MAX_NODES):
        if not anywhere(going):
            break
        z = cartesian(c, weight * (math.pi * node))
        z2, det, minor, coupling = z * z, full(1 + 0j), full(0j), full(0j)
        for j in range(len(form.diagonal) - 1, -1, -1):
            det, minor = fma((1 + z * form.diagonal[j]) * det, -coupling, minor), det
            coupling = z2 * form.squares[j]
        shrink = 1 / abs2(det)
        inverse = conj(det) * shrink
        exponent = coupling * minor * inverse - z * form.centre
        size = exp(exponent.real)
        value = size * weight * turn(exponent.imag) * inverse
        total += where(going, (value / z).real, 0.0)
        density += where(going, value.real, 0.0)
        # Below this θ the form is Gaussian to rounding, and M has long vanished before it matters.
        theta = maximum(1 - axis_det * axis_det * shrink, 1e-12)
        rest = where(going, size * sqrt(shrink) * (1.001 - 0.5 * log(theta)) * (1 / math.pi), rest)
        going &= rest > _SLACK * level
    bound = minimum(total + rest, chernoff) + _ROUNDING * chernoff
    return where(wanted & (bound >= 0), bound, 1.0), density
