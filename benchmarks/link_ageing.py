"""Outage under Jakes fading and feedback delay, ignoring the age of CSI and allowing for it."""

import numpy as np

import safebeam as sb
from benchmarks.link_common import header, play, radio, scrambled
from benchmarks.tables import parser, row

DOPPLER_HZ, DELAY = 20.0, 3


def main() -> None:
    slots = 600 if parser(__doc__).parse_args().quick else 6000
    header(
        f"Target 0.1, 8 antennas, 4 users, 7 dB, {DOPPLER_HZ:g} Hz, {DELAY} ms of delay.",
        *("Method", "Age", "Link", "Promised outage", "Served", "Median power"),
    )
    stated, learned = sb.Ageing(DOPPLER_HZ), sb.Ageing()
    for method, age, ageing, link in (
        ("bernstein", "ignored", None, "plain"),
        ("bernstein", "Doppler given", stated, "plain"),
        ("exact", "Doppler given", stated, "plain"),
        ("exact", "learned", learned, "plain"),
        ("exact", "Doppler given", stated, "scrambled phases"),
        ("exact", "Doppler given", stated, "CSI every third slot"),
        ("exact", "Doppler given", stated, "antenna correlation 0.7"),
        ("exact", "Doppler given", stated, "Gauss-Markov fading"),
    ):
        channel = {
            "doppler_hz": DOPPLER_HZ,
            "correlation": 0.7 if "correlation" in link else 0.0,
            "fading": "gauss-markov" if "Markov" in link else "jakes",
        }
        spec, truth, csi = radio(slots, channel=channel)
        outcome = play(
            sb.Controller(spec, method, ageing=ageing),
            truth,
            scrambled(csi) if "scrambled" in link else csi,
            DELAY,
            interval=3 if "third" in link else 1,
            timed=ageing is not None,
        )
        power = f"{np.median(outcome.power):.2f}"
        row(method, age, link, outcome.promised, outcome.served_share, power)


if __name__ == "__main__":
    main()
