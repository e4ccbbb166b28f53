"""Zero-forcing beams, for a fixed power or for the least. Noise has unit power.

Channels are (subbands, users, antennas), and beams (subbands, antennas, users).
"""

import math

import numpy as np

from safebeam.numerics.arrays import Complexes, Reals

_UNCAPPED = 1e3  # times what the users would need alone, where there is no cap and no solution
CAUTION = 0.5  # the errors' weight in beams and scheduling; 0.1 and 1 carry about 1% less


def directions(H: Complexes, ridge: Reals) -> Complexes:
    """Unit columns, with `ridge` on the diagonal of the Gram matrix."""
    return _unit((np.linalg.inv(H @ H.conj().mT + np.diag(ridge + 1e-300)) @ H).conj().mT)


def wary_directions(H: Complexes, errors: Reals, ridge: Reals) -> Complexes:
    """Unit columns of (Hᴴ H + E + ridge)⁻¹ Hᴴ, where E, the errors' sum, is diagonal in angle."""
    scales = (1 + CAUTION * errors.sum(axis=1, keepdims=True) / ridge.mean()) ** -0.5
    V = directions(np.fft.fft(H, norm="ortho") * scales, ridge) * scales.mT
    return _unit(np.fft.fft(V, axis=1, norm="ortho"))


def expected_sinr(H: Complexes, errors: Reals, W: Complexes) -> Reals:
    """(subbands, users), where all that reaches a user through its error interferes."""
    gains = np.abs(H @ W) ** 2
    own, noise = np.einsum("skk->sk", gains), np.ones(1)
    if errors.any():
        spectra = np.fft.ifft(W, axis=1, norm="ortho")
        noise = 1 + np.vecdot(errors, np.vecdot(spectra, spectra).real[:, None])
    return np.asarray(np.maximum(own / (gains.sum(axis=2) - own + noise), 1e-10))


def least_power(H: Complexes, ridge: float, targets: Reals, cap: float) -> Complexes:
    """Beams that meet the SINR `targets`, which fall alike where the cap is too low."""
    sizes = np.linalg.norm(H, axis=2, keepdims=True)
    V = directions(H / np.maximum(sizes, 1e-150), np.full(len(targets), ridge))
    leaks, eye = np.abs(H @ V) ** 2, np.eye(len(targets))
    alone = targets / np.maximum(np.einsum("skk->sk", leaks), 1e-100) * (sizes[..., 0] > 0)
    coupling = alone[..., None] * leaks * (1 - eye)
    powers = np.linalg.solve((1 + 1e-12) * eye - coupling, alone[..., None])[..., 0]
    needs = np.where((powers >= 0).all(axis=1), powers.sum(axis=1), math.inf)
    if cap == math.inf:
        cap = max(_UNCAPPED * np.median(alone), 1e-300) * alone.size
    if (short := needs > (level := _water_level(needs, cap))).any():
        # Perron's vector balances the SINRs at a given total power.
        values, vectors = np.linalg.eig(coupling[short] + alone[short, :, None] / level)
        perron = np.abs(vectors[np.arange(len(values)), :, values.real.argmax(axis=1)])
        powers[short] = level * perron / perron.sum(axis=1, keepdims=True)
    return np.asarray(V * np.sqrt(powers)[:, None, :])


def _unit(V: Complexes) -> Complexes:
    return np.asarray(V / np.maximum(np.linalg.norm(V, axis=1, keepdims=True), 1e-150))


def _water_level(needs: Reals, cap: float) -> float:
    """The most that any subband may have, for all together to keep within `cap`."""
    spent = 0.0
    for done, need in enumerate(np.sort(needs).tolist()):
        if need > (level := (cap - spent) / (len(needs) - done)):
            return level
        spent += need
    return cap
