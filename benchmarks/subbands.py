"""Many varied subbands: every promise is checked by the scalar verifier, and some by sampling."""

from collections import Counter
from dataclasses import replace

import numpy as np
from scipy import stats

import safebeam as sb
from benchmarks import drops
from benchmarks.tables import parser, row, table
from safebeam_sim.radio.gaussian import circular
from safebeam_sim.radio.sinr import sinr_db

SUBBANDS, _DRAWS = 100, 4000


def draw(rng: np.random.Generator) -> tuple[np.ndarray, sb.Spec]:
    """Gains 40 dB apart in any units, users that are nearly alike, and null subcarriers."""
    users, antennas = rng.integers(1, 9), rng.choice([1, 2, 4, 8, 16, 32])
    gains = 10 ** (rng.uniform(-12, 3) + rng.uniform(-2, 2, users))
    H = circular(rng, (SUBBANDS, users, antennas))
    H[::7, -1] = H[::7, 0] + 10 ** rng.uniform(-4, 0) * H[::7, -1]
    H[::31] *= rng.choice([0, 1e-3])
    variances = gains * 10 ** rng.uniform(-6, -0.7)
    roots = circular(rng, (users, antennas, rank := rng.integers(1, antennas + 1)))
    coloured = variances[:, None, None] * roots @ roots.conj().mT / rank
    cap = SUBBANDS * 10 ** rng.uniform(-1, 2)
    return H * np.sqrt(gains)[:, None], sb.Spec(
        rng.uniform(-5, 18) + rng.uniform(-3, 3, users),
        10 ** rng.uniform(-4, -0.5, users),
        0.1 * gains * 10 ** rng.uniform(-1, 1, users),
        sb.GaussianError(coloured if rng.random() < 0.5 else variances),
        cap,
        rng.uniform(0.5, 3, antennas) * cap / antennas if rng.random() < 0.5 else None,
    )


def check(seed: int) -> Counter[str]:
    rng = np.random.default_rng(seed)
    H, spec = draw(rng)
    options = [{}, {}, {"overload": "relax"}, {"objective": "rate"}][seed % 4]
    decision = sb.Controller(spec, "loading", **options).step(H)
    loads = np.vecdot(decision.W, decision.W).real.sum(axis=0)
    caps = np.inf if spec.max_antenna_power is None else spec.max_antenna_power
    counts = Counter({"Subbands": SUBBANDS, "Promises": decision.served.sum()})
    counts["Caps exceeded"] = loads.sum() > spec.max_power or (loads > caps).any()
    for h, W, served, target_db in zip(
        H, decision.W, decision.served, decision.sinr_db, strict=True
    ):
        exact = sb.outage_probability(h, W, replace(spec, sinr_db=target_db))
        counts["False, by the scalar verifier"] += (served & (exact > spec.outage)).sum()
    subband = decision.served.sum(axis=1).argmax()
    spread, roots = spec.error.factors(*H.shape[1:])
    errors = circular(rng, (_DRAWS, *H.shape[1:]))
    errors = (roots @ errors[..., None])[..., 0] if roots.size else spread[:, None] * errors
    achieved = sinr_db(H[subband] + errors, decision.W[subband], spec.noise_power)
    missed, served = (achieved < decision.sinr_db[subband]).sum(axis=0), decision.served[subband]
    counts["Sampled"] = served.sum()
    counts["False, by sampling"] = (stats.binom.sf(missed - 1, _DRAWS, spec.outage) < 1e-6)[
        served
    ].sum()
    return counts


def main() -> None:
    bands = 100 if parser(__doc__).parse_args().quick else 1000
    total: Counter[str] = Counter()
    for counts in drops.on_every_core(check, range(bands)):
        total.update(counts)
    table("`loading`, for the least power, relaxed targets and the most rate.", *total)
    row(*(f"{int(count):,}" for count in total.values()))


if __name__ == "__main__":
    main()
