"""A cheap guess at which subsets of the users can be served together.

Noise under the power caps, and the interference that CSI errors let through, both act as a share
of the total power. Dividing each channel by that share leaves a nominal problem with unit power,
whose dual uplink gives each user a gain behind an MMSE receiver. A subset's *load* is the power
that those gains call for: near 1 at the edge of feasibility, and about linear in the targets.
It only orders the solver's attempts, and is never evidence.
"""

import math

import numpy as np

from safebeam.numerics.arrays import Complexes, Flags, Reals
from safebeam.numerics.compiled import kernel
from safebeam.numerics.linalg import abs2, inner
from safebeam.problem import Problem

_WIDTH = 10  # subsets kept of each size
_USABLE = 0.8  # of the antennas' summed caps, which uneven beams cannot use in full


@kernel
def shortlist(
    problem: Problem, weights: Reals, robust: bool, whole_only: bool
) -> tuple[Flags, Reals, Reals]:
    """Subsets of the users, as rows of flags, with their loads and summed weights.

    The first holds everyone, and is the only one if `whole_only`. The rest come from a
    beam search that drops one user at a time.
    """
    count = len(weights)
    errors, terms = _uplink(problem, robust)
    most = 1 + _WIDTH * (count - 1)
    members = np.ones((most, count), np.bool_)
    loads, worths = np.empty(most), np.zeros(most)
    for weight in weights:
        worths[0] += weight
    loads[0] = _load(errors, members[0], -1, terms)
    if whole_only:
        return members[:1], loads[:1], worths[:1]
    parents = np.empty((_WIDTH, count, count), np.complex128)
    children = np.empty((_WIDTH, count, count), np.complex128)
    ranked = np.empty((_WIDTH, 4))  # key, load, parent and dropped user, best first
    first, last = 0, 1
    for _ in range(count - 1):
        kept = 0
        for parent in range(first, last):
            source = parents[parent - first] if first else errors
            for user in range(count):
                if members[parent, user] and not _seen(members, first, parent, user):
                    load = _load(source, members[parent], user, terms)
                    worth = worths[parent] - weights[user]
                    key = 1e-6 * load - worth if load < 0.8 else load / worth**2
                    kept = _insert(ranked, kept, (key, load, float(parent), float(user)))
        for j in range(kept):
            parent, user = int(ranked[j, 2]), int(ranked[j, 3])
            source = parents[parent - first] if first else errors
            loads[last + j], worths[last + j] = ranked[j, 1], 0.0
            for a in range(count):
                members[last + j, a] = members[parent, a] and a != user
                worths[last + j] += members[last + j, a] * weights[a]
                share = source[a, user] * (1 / source[user, user].real)
                for b in range(count):
                    children[j, a, b] = source[a, b] - share * source[user, b]
        parents, children = children, parents
        first, last = last, last + kept
    return members[:last], loads[:last], worths[:last]


@kernel
def _uplink(problem: Problem, robust: bool) -> tuple[Complexes, Reals]:
    """The receivers' error covariance ``(I + G Gᴴ)⁻¹``, and the terms of each user's load."""
    count, n = problem.H.shape
    power = 0.0
    for cap in problem.max_antenna_power:
        power += _USABLE * cap
    power = min(power, problem.max_power)
    terms, alone, total = np.empty((3, count)), np.empty(count), 0.0
    for i in range(count):
        variance = 0.0 if problem.root.size else 1.0
        for a in range(problem.root.shape[1]):
            variance += inner(problem.root[i, a], problem.root[i, a]).real / n
        variance *= robust * problem.spread[i] ** 2 * (4.0 if problem.bounded else 1.0)
        depth = -math.log(problem.outage[i])
        size = inner(problem.H[i], problem.H[i]).real
        leak = (1 + depth) * variance
        floor = leak + problem.noise[i] / power + 1e-9 * size
        alone[i] = min(1.0, problem.sinr[i] * floor / size) if size > 0 else 0.0
        total += alone[i]
        terms[0, i], terms[1, i], terms[2, i] = floor, leak / floor, depth * variance / floor
    scales = np.zeros(count)
    for i in range(count):
        uplink = min(1.0, alone[i] * max(1.0, count / (min(count, n) * total)))
        if alone[i] > 0:
            scales[i] = math.sqrt(uplink / terms[0, i])
        terms[0, i] = uplink * problem.sinr[i]
        terms[2, i] *= uplink
    errors = np.empty((count, count), np.complex128)
    for a in range(count):
        for b in range(count):
            errors[a, b] = scales[a] * scales[b] * inner(problem.H[a], problem.H[b]) + (a == b)
    for j in range(count):  # Gauss-Jordan inversion in place
        pivot = 1 / errors[j, j].real
        errors[j, j] = 1.0
        for b in range(count):
            errors[j, b] *= pivot
        for a in range(count):
            if a != j:
                factor, errors[a, j] = errors[a, j], 0j
                for b in range(count):
                    errors[a, b] -= factor * errors[j, b]
    return errors, terms


@kernel
def _load(errors: Complexes, members: Flags, dropped: int, terms: Reals) -> float:
    """The share for noise, plus the Perron root of the leaks, plus the worst doubt on a signal."""
    noise = leaks = squares = doubt = 0.0
    count = 0
    for i in range(len(members)):
        if members[i] and i != dropped:
            error = errors[i, i].real
            if dropped >= 0:
                error -= abs2(errors[i, dropped]) / errors[dropped, dropped].real
            if not error < 1:
                return 1e30
            weakness = max(error, 0.0) / (1 - error)  # 1 / SINR
            unsure = terms[2, i] * weakness  # the error's reach along the beam, over the gain
            share = terms[0, i] * weakness / max(1 - math.sqrt(unsure), 0.4) ** 2
            leak = share * terms[1, i]
            noise += share - leak
            leaks, squares, count = leaks + leak, squares + leak * leak, count + 1
            doubt = max(doubt, unsure)
    return noise + math.sqrt(max(leaks * leaks - squares, 0.0) * (1 - 1 / count)) + doubt


@kernel
def _seen(members: Flags, first: int, parent: int, dropped: int) -> bool:
    """Whether an earlier parent also leads to `parent` without `dropped`."""
    for other in range(first, parent):
        if not members[other, dropped]:
            differences = 0
            for user in range(members.shape[1]):
                differences += members[other, user] != members[parent, user]
            if differences == 2:
                return True
    return False


@kernel
def _insert(ranked: Reals, kept: int, entry: tuple[float, float, float, float]) -> int:
    """Insert `entry` among the first `kept` sorted rows, and return how many there now are."""
    place = kept
    while place > 0 and entry[0] < ranked[place - 1, 0]:
        if place < _WIDTH:
            for column in range(4):
                ranked[place, column] = ranked[place - 1, column]
        place -= 1
    if place < _WIDTH:
        for column in range(4):
            ranked[place, column] = entry[column]
    return min(kept + 1, _WIDTH)


@kernel
def pick(loads: Reals, worths: Reals, limit: float, least_worth: float, price: float) -> int:
    """The best subset with a load under `limit`, charging `price` for each unit of load; or -1."""
    best, top = -1, -math.inf
    for j in range(len(loads)):
        if loads[j] < limit and worths[j] >= least_worth and worths[j] - price * loads[j] > top:
            best, top = j, worths[j] - price * loads[j]
    return best
