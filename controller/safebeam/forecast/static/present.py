"""Taking the noise out of the raw estimates that an outlook uses as they came."""

import numpy as np

from safebeam.forecast.observe.alignment import GAIN
from safebeam.forecast.predict.outlook import Outlook
from safebeam.forecast.state import State
from safebeam.forecast.static.snapshot import Prior, fits, prior_of, snapshot
from safebeam.numerics.arrays import Indices, Reals

_MOSTLY = 0.9  # of a band's rows, which a learned covariance must fit to be used at all


def denoise(state: State, slots: Indices, noises: Reals, outlook: Outlook) -> None:
    """Each `static` user's mean becomes its truth's, and the error of that joins its variances."""
    chosen = outlook.static.nonzero()[0]
    H, priors = outlook.mean[:, chosen], []
    for row, k in enumerate(chosen.tolist()):
        prior = _prior(state, slots[k], noises[k])
        fitting = fits(H[:, row], noises[k], prior)
        priors.append(prior if np.count_nonzero(fitting) > _MOSTLY * len(H) else None)
        if prior and priors[-1]:
            outlook.space[k] = prior.space
            outlook.eligible[:, k] &= fitting
    means, variances, usable = snapshot(
        H * outlook.eligible[:, chosen, None], noises[chosen], priors
    )
    outlook.mean[:, chosen] = means
    outlook.variances[chosen] += variances
    outlook.eligible[:, chosen] &= usable


def _prior(state: State, slot: int, noise: float) -> Prior | None:
    user, tracks = state.users[slot], state.tracks
    if not user["modes"] or tracks.compensated[slot, GAIN]:
        return None
    count = tracks.scores["count"][slot, 0] / 2 * tracks.heard.shape[1]
    space = tracks.space[slot].astype(np.complex128)
    return prior_of(space, tracks.energies[slot] * user["unit"] ** 2, noise, count)
