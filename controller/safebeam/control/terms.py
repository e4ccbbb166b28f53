"""A spec spelled out for one size, and made-up problems on which to compile and time the rungs."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from safebeam.numerics.arrays import Reals, one_each
from safebeam.problem import Problem, template
from safebeam.spec import GaussianError, Spec


class Terms(NamedTuple):
    blank: Problem  # with a channel of zeros, and no error where that is to be learned
    sinr_db: Reals
    priority: Reals


def spell_out(spec: Spec, num_users: int, num_antennas: int) -> Terms:
    stated = spec if spec.error is not None else replace(spec, error=GaussianError(0.0))
    sinr_db = one_each("sinr_db", spec.sinr_db, num_users)
    sinr_db.flags.writeable = False  # every decision shares it
    priority = one_each("priority", spec.priority, num_users)
    return Terms(template(stated, num_users, num_antennas), sinr_db, priority / priority.max())


def samples(blank: Problem) -> list[Problem]:
    """Feasible problems like `blank`: for as many users as it can hold, then for all and fewer."""
    num_users, num_antennas = blank.H.shape
    rng = np.random.default_rng(0)
    H = np.eye(num_users, num_antennas) + 0.1 * rng.normal(size=(*blank.H.shape, 2)) @ [1, 1j]
    ones = np.ones(num_users)
    cap = min(blank.max_power, blank.max_antenna_power.min())
    problem = blank._replace(
        H=H.astype(np.complex128),
        sinr=ones * (2.0 if num_users <= num_antennas else 0.1 / num_users),
        noise=ones * min(1.0, 1e-3 * cap / num_users),
        spread=0.01 * ones,
        root=blank.root if blank.white else np.tile(np.eye(num_antennas) + 0j, (num_users, 1, 1)),
    )
    sizes = dict.fromkeys(max(1, size) for size in (num_users, num_users - 1, num_users // 2))
    return [problem.subset(np.arange(size)) for size in sizes]
