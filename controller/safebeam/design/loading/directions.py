"""Beam directions from uplink-downlink duality, on lanes.

For uplink powers λ they are ``h_k (P + Σ_j λ_j (h_jᴴ h_j + guard_j C_j))⁻¹``, where P holds the
antennas' prices. With white errors and equal prices that is ``X H``, for ``X = (H Hᴴ + D)⁻¹`` and a
diagonal D, so all the work is among the users. Otherwise the channels are whitened first.
"""

from typing import NamedTuple

from safebeam.design.loading.links import Links
from safebeam.numerics.arrays import Complexes, Indices, Reals
from safebeam.numerics.compiled import lean_kernel
from safebeam.numerics.lane_math import (
    cholesky,
    invert,
    mirror,
    products,
    solve_lower,
    solve_upper,
)
from safebeam.numerics.lanes import Block, complexes, conj, fma, full, reals, where


class Uplink(NamedTuple):
    powers: Block  # (users,) λ; zero for a user that is left out
    guards: Block  # (users,) how many times its covariance each user is guarded against
    gains: Block  # (users,) each user's SINR for unit power, behind these directions
    ridge: Block  # (users,) D
    gram: Block  # (users, users) of the channels, whitened or not
    mixing: Block  # (users, users) X
    whitened: Block  # (users, antennas)
    factor: Block  # (antennas, antennas) of what whitens


@lean_kernel
def new_uplink(arena: Indices, num_users: int, num_antennas: int) -> Uplink:
    return Uplink(
        reals(arena, num_users),
        reals(arena, num_users),
        reals(arena, num_users),
        reals(arena, num_users),
        complexes(arena, (num_users, num_users)),
        complexes(arena, (num_users, num_users)),
        complexes(arena, (num_users, num_antennas)),
        complexes(arena, (num_antennas, num_antennas)),
    )


@lean_kernel
def whiten(H: Block, covariances: Complexes, prices: Block, uplink: Uplink) -> None:
    """Take the prices and the guarded errors out of the channels, and form their Gram matrix."""
    n, factor, whitened = len(prices), uplink.factor, uplink.whitened
    weights = uplink.ridge
    for j in range(len(H)):
        weights[j] = uplink.powers[j] * uplink.guards[j]
        for a in range(n):
            whitened[j, a] = H[j, a]
    for a in range(n):
        for b in range(a + 1):
            total = full(0j)
            for j in range(len(H)):
                total = fma(total, weights[j], covariances[a, b, j])
            factor[a, b] = total
        factor[a, a] += prices[a]
    cholesky(factor)
    solve_lower(factor, whitened)
    products(whitened, whitened, n, True, uplink.gram)
    mirror(uplink.gram)


@lean_kernel
def mix(variances: Reals, uplink: Uplink) -> None:
    """Find X and the gains. `variances` are those of white errors that `whiten` has not taken."""
    powers, ridge, X = uplink.powers, uplink.ridge, uplink.mixing
    floor = full(1.0)
    for j in range(len(variances)):
        floor += powers[j] * uplink.guards[j] * variances[j]
    for i in range(len(X)):
        ridge[i] = where(powers[i] > 0, floor / powers[i], 1.0)
        for j in range(len(X)):
            X[i, j] = uplink.gram[i, j]
        X[i, i] += ridge[i]
    invert(X)
    for i in range(len(X)):
        reached = full(0.0)  # 1 - D X, without its cancellation at low targets
        for j in range(len(X)):
            reached += (X[i, j] * uplink.gram[j, i]).real
        uplink.gains[i] = reached / (X[i, i].real * floor)


@lean_kernel
def link_among_users(uplink: Uplink, links: Links) -> None:
    """The gains and the Gram matrix of ``X H``, without forming it."""
    X, gains = uplink.mixing, links.gains
    for k in range(len(X)):
        own = full(0.0)
        for i in range(len(X)):
            gains[k, i] = -uplink.ridge[i] * X[k, i]
            own += (X[k, i] * conj(uplink.gram[k, i])).real
        gains[k, k] = own
    products(gains, X, len(X), True, links.gram)


@lean_kernel
def form_beams(H: Block, n: int, whitened: bool, uplink: Uplink, beams: Block) -> None:
    X, rows = uplink.mixing, uplink.whitened if whitened else H
    for k in range(len(X)):
        for a in range(0, n, 2):  # two sums at a time share their loads of X
            b = min(a + 1, n - 1)
            first = second = full(0j)
            for j in range(len(X)):
                first, second = fma(first, X[k, j], rows[j, a]), fma(second, X[k, j], rows[j, b])
            beams[k, a], beams[k, b] = first, second
    if whitened:
        solve_upper(uplink.factor, beams)
