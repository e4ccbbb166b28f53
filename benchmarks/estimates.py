"""Outage on raw estimates without times, when their noise is stated as such and when it is not."""

import numpy as np

import safebeam as sb
from benchmarks.link_common import header, play
from benchmarks.tables import parser, row
from safebeam_sim.radio.gaussian import circular, exponential_correlation, square_root, steering

NOISE = 0.03


def channels(slots: int, users: int, antennas: int, correlation: float, seed: int) -> np.ndarray:
    """Independent from slot to slot, with each user's correlation steered to its own angle."""
    rng = np.random.default_rng(2026 + seed)
    directions = steering(np.linspace(-0.9, 0.9, users), antennas)
    roots = square_root(exponential_correlation(correlation, directions))
    return (roots @ circular(rng, (slots, users, antennas, 1)))[..., 0]


def main() -> None:
    options = parser(__doc__, seed=0).parse_args()
    slots = 300 if options.quick else 2000
    header(
        f"`exact` at 7 dB and a target of 0.1, on {slots:,} estimates with noise {NOISE}.",
        *("Size", "Antennas' correlation", "As `MeasurementNoise`", "Served", "As `GaussianError`"),
    )
    for antennas, users in ((8, 4), (32, 4), (64, 8)):
        for correlation in (0.0, 0.95):
            truth = channels(slots, users, antennas, correlation, options.seed)
            rng = np.random.default_rng(1 + options.seed)
            csi = truth + NOISE**0.5 * circular(rng, truth.shape)
            raw, misread = (
                play(sb.Controller(sb.Spec(7, 0.1, 0.1, error), "exact"), truth, csi, timed=False)
                for error in (sb.MeasurementNoise(NOISE), sb.GaussianError(NOISE))
            )
            served = f"{raw.served_share.value:.3f}"
            row(f"{antennas}×{users}", correlation, raw.promised, served, misread.promised)


if __name__ == "__main__":
    main()
