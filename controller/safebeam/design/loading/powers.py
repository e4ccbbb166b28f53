"""Powers on fixed directions, on lanes, from the first three moments of each user's margin.

With signed powers ``x_k = p_k / γ_i`` for its own beam and ``-p_k`` for the others, user i's margin
``Σ x_k |g_k|²`` has a mean that is linear in x, and a variance ``2‖r‖² + ‖Q‖²`` whose two parts are
quadratic. The loading asks that the mean exceed the noise by so many standard deviations, and
Method III by multiples of ‖r‖ and ‖Q‖. Both are concave and homogeneous, so each step of Newton's
method is one linear solve, and a step with a negative power shows that there are none.
"""

from typing import NamedTuple

from safebeam.design.loading.links import Links
from safebeam.numerics.arrays import Indices
from safebeam.numerics.compiled import lean_kernel
from safebeam.numerics.lane_math import invert
from safebeam.numerics.lanes import (
    Block,
    Lanes,
    Mask,
    abs2,
    anywhere,
    cartesian,
    complexes,
    conj,
    fabs,
    fma,
    full,
    maximum,
    minimum,
    reals,
    sqrt,
    where,
)

_HEADROOM = 1 + 1e-7  # on the noise, for rounding in whoever computes the SINR later
_MAX_STEPS = 8
_TINY = 1e-150


class Moments(NamedTuple):
    """For each user. A complex value holds the parts for ‖r‖² and ‖Q‖² side by side."""

    means: Block  # (users, beams) E|g|²
    forms: Block  # (users, pairs of beams) the two quadratic forms, as a packed lower triangle
    cautions: Block  # (users, 3) how many of the deviation, of ‖r‖ and of ‖Q‖ the mean must cover
    slopes: Block  # (users, beams) of each margin in each power
    inverse: Block  # of `slopes`
    signed: Block  # (beams,) x, for one user
    vectors: Block  # (2, beams)


@lean_kernel
def new_moments(arena: Indices, num_users: int) -> Moments:
    return Moments(
        reals(arena, (num_users, num_users)),
        complexes(arena, (num_users, num_users * (num_users + 1) // 2)),
        reals(arena, (num_users, 3)),
        reals(arena, (num_users, num_users)),
        reals(arena, (num_users, num_users)),
        reals(arena, num_users),
        complexes(arena, (2, num_users)),
    )


@lean_kernel
def record(user: int, links: Links, moments: Moments) -> None:
    gains, B, pair = links.gains, links.covariances[user], 0
    for j in range(len(B)):
        moments.means[user, j] = abs2(gains[j, user]) + B[j, j].real
        for k in range(j + 1):
            linear = (conj(gains[j, user]) * B[j, k] * gains[k, user]).real
            moments.forms[user, pair] = cartesian(linear, abs2(B[j, k]))
            pair += 1


@lean_kernel
def _sign(user: int, sinr: Lanes, powers: Block, signed: Block) -> None:
    for k in range(len(powers)):
        signed[k] = -powers[k]
    signed[user] = powers[user] / sinr


@lean_kernel
def squared_norms(user: int, sinr: Lanes, powers: Block, moments: Moments) -> Lanes:
    """‖r‖² and ‖Q‖². Half their gradients in x are left in ``moments.vectors[0]``."""
    x, forms, gradient = moments.signed, moments.forms[user], moments.vectors[0]
    _sign(user, sinr, powers, x)
    pair = 0
    for j in range(len(x)):
        total = full(0j)
        for k in range(j):
            total = fma(total, forms[pair + k], x[k])
            gradient[k] = fma(gradient[k], forms[pair + k], x[j])
        gradient[j] = fma(total, forms[pair + j], x[j])
        pair += j + 1
    squares = full(0j)
    for j in range(len(x)):
        squares = fma(squares, gradient[j], x[j])
    return cartesian(maximum(_TINY, squares.real), maximum(_TINY, squares.imag))


@lean_kernel
def deviations_needed(
    user: int, sinr: Lanes, normal: float, powers: Block, links: Links, moments: Moments
) -> Lanes:
    """How far below its mean the margin's quantile lies, where a Gaussian's would be `normal`.

    It is Wilson and Hilferty's formula. The skewness is exact but for ``tr Q³``, for which the
    interference counts as one gamma variable.
    """
    squares = squared_norms(user, sinr, powers, moments)
    x, B = moments.signed, links.covariances[user]
    pulls, moved = moments.vectors[0], moments.vectors[1]
    for j in range(len(x)):
        pulls[j] = x[j] * links.gains[j, user]
        total = B[j, j].real * pulls[j]
        for k in range(j):
            total = fma(total, B[j, k], pulls[k])
            moved[k] = fma(moved[k], conj(B[j, k]), pulls[j])
        moved[j] = total
    bent = trace = full(0.0)
    for j in range(len(x)):
        bent += x[j] * abs2(moved[j])
        trace += x[j] * B[j, j].real
    own = x[user] * B[user, user].real
    leak = maximum(own - trace, _TINY)
    leak_squares = minimum(maximum(squares.imag - own * own, 0.0), leak * leak)
    third = 6 * bent + 2 * (own * own * own - leak_squares * leak_squares / leak)
    variance = 2 * squares.real + squares.imag
    sixth = minimum(maximum(third / (6 * variance * sqrt(variance)), -0.33), 0.33)
    depth = normal + sixth
    depth = where(sixth * depth > 0.75, 0.75 / sixth, depth)  # short of the gamma's lower end
    return depth * (1 - sixth * depth * (1 - sixth * depth * (1 / 3)))


@lean_kernel
def load(
    sinr: Block, present: Block, tolerance: float, going: Mask, moments: Moments, powers: Block
) -> Mask:
    """Move `powers` to where each margin just holds, and say in which of the lanes `going` it does.

    Elsewhere they stay positive. They are settled once no step is over `tolerance` of its power.
    """
    found, stepped = going, moments.signed
    for _ in range(_MAX_STEPS):
        for i in range(len(powers)):
            linearise(i, sinr[i], present[i] > 0, powers, moments, going)
        invert(moments.inverse)
        positive, moved = going, going & ~going
        for i in range(len(powers)):
            total = full(0.0)
            for j in range(len(powers)):
                total += moments.inverse[i, j] * present[j]
            stepped[i] = _HEADROOM * total * present[i]
            positive &= ((total > 0) & (moments.slopes[i, i] > 0)) | (present[i] <= 0)
            moved |= fabs(stepped[i] - powers[i]) > tolerance * stepped[i]
        for i in range(len(powers)):
            powers[i] = where(positive, stepped[i], powers[i])
        found &= positive | ~going
        going = positive & moved
        if not anywhere(going):
            break
    return found


@lean_kernel
def linearise(
    i: int, sinr: Lanes, present: Mask, powers: Block, moments: Moments, going: Mask
) -> None:
    """Row i of the slopes, and of the matrix to invert. Lanes that are not `going` keep theirs."""
    squares, cautions = squared_norms(i, sinr, powers, moments), moments.cautions
    on_deviation = cautions[i, 0] / sqrt(2 * squares.real + squares.imag)
    on_linear = 2 * on_deviation + cautions[i, 1] / sqrt(squares.real)
    on_quadratic = on_deviation + cautions[i, 2] / sqrt(squares.imag)
    for j in range(len(powers)):
        gradient = moments.vectors[0, j]
        slope = moments.means[i, j] - on_linear * gradient.real - on_quadratic * gradient.imag
        slope = where(present, slope / sinr, 1.0) if j == i else where(present, -slope, 0.0)
        moments.slopes[i, j] = where(going, slope, moments.slopes[i, j])
        moments.inverse[i, j] = moments.slopes[i, j]
