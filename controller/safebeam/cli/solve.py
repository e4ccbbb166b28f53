"""`safebeam solve`: beams for each slot of a channel file."""

import json
import math
import statistics
import sys
from collections import Counter
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from safebeam.cli.progress import counting

if TYPE_CHECKING:
    from safebeam.numerics.arrays import Complexes
    from safebeam.solution import Solution
    from safebeam.spec import ErrorModel, Spec

_SLOTS_SHOWN = 20


def solve(
    file: Annotated[Path, Argument(help="NPY, NPZ, MAT, HDF5, netCDF, CSV, JSON, SigMF or raw.")],
    sinr_db: Annotated[str, Option(help="The SINR target: one value, or one per user as 11,7,7.")],
    outage: Annotated[str, Option(help="The largest probability of missing it.")],
    noise_power: Annotated[str, Option(help="In the units of |H W|².")],
    measurement_noise: Annotated[
        str | None, Option(help="For raw estimates: their noise's variance per entry.")
    ] = None,
    error_var: Annotated[
        str | None, Option(help="Instead, for MMSE estimates: their error's variance per entry.")
    ] = None,
    error_half_width: Annotated[
        str | None, Option(help="Instead: bounded errors, with each real part within ± this.")
    ] = None,
    max_power: Annotated[float | None, Option(help="A limit on the total power.")] = None,
    max_antenna_power: Annotated[str | None, Option(help="A limit on each antenna's.")] = None,
    method: Annotated[
        str | None, Option(help="By default bernstein, or bounded for bounded errors.")
    ] = None,
    engine: Annotated[str, Option(help="auto, newton, conic or lanes.")] = "auto",
    bisection: Annotated[bool, Option("--bisection", help="Loosen while outage allows.")] = False,
    variable: Annotated[str | None, Option(help="The array to read, if there are several.")] = None,
    axes: Annotated[
        str | None, Option(help="The array's axes, such as users,antennas,slots,subcarrier=0.")
    ] = None,
    conjugate: Annotated[
        bool, Option("--conjugate", help="The file holds h, with y = hᴴw, and not H.")
    ] = False,
    skip_columns: Annotated[
        str | None, Option(help="A table's columns to pass over, as rssi,h_true*.")
    ] = None,
    skip_gaps: Annotated[bool, Option("--skip-gaps", help="Skip slots that hold NaN.")] = False,
    merge_soundings: Annotated[
        bool, Option("--merge-soundings", help="Join users' own slots or tones into whole ones.")
    ] = False,
    dtype: Annotated[str | None, Option(help="The type of bare samples, as complex64.")] = None,
    shape: Annotated[str | None, Option(help="Their shape, as -1,2,3; -1 is any length.")] = None,
    out: Annotated[Path | None, Option(help="Write the beams to this .npz or .mat file.")] = None,
    as_json: Annotated[bool, Option("--json", help="Print a JSON list of results.")] = False,
) -> None:
    """Design beams for each slot of a channel file."""
    import safebeam as sb
    from safebeam.files import beams, read_file

    antenna_caps = _numbers("max-antenna-power", max_antenna_power) if max_antenna_power else None
    spec = sb.Spec(
        sinr_db=_numbers("sinr-db", sinr_db),
        outage=_numbers("outage", outage),
        noise_power=_numbers("noise-power", noise_power),
        error=_error(measurement_noise, error_var, error_half_width),
        max_power=max_power,
        max_antenna_power=antenna_caps,
    )
    skipped = skip_columns.split(",") if skip_columns else ()
    reading = read_file(
        file,
        variable,
        axes,
        conjugate,
        skipped,
        skip_gaps,
        merge_soundings=merge_soundings,
        dtype=dtype,
        shape=shape,
    )
    if out is not None:
        beams.check_destination(out)
        if out.exists() and out.samefile(file):
            raise ValueError(f"--out {out} would overwrite the channels")
    method = method or ("bernstein" if error_half_width is None else "bounded")
    sb.solve_batch(reading.H.reshape(-1, *reading.H.shape[-2:])[:0], spec, method, engine)  # checks
    print(*reading.lines, sep="\n", file=sys.stderr)
    solutions: list[Solution | None] = [*_solve(reading.H, spec, method, engine, bisection)]
    sizes = len(reading.H) + len(reading.gaps), *reading.H.shape[1:]
    subbands = math.prod(sizes[1:-2])
    for slot in reading.gaps:
        solutions[slot * subbands : slot * subbands] = [None] * subbands
    if out is not None:
        beams.write_beams(out, solutions, sizes)
    if as_json:
        places = (divmod(index, subbands) for index in range(len(solutions)))
        keys = ({"slot": slot, "subband": s} if subbands > 1 else {} for slot, s in places)
        records = [key | _record(each) for key, each in zip(keys, solutions, strict=True)]
        print(json.dumps(records, allow_nan=False))
        return
    _summarise(solutions, subbands)
    if out is not None:
        print(f"Beams written to {out}")


def _solve(
    H: "Complexes", spec: "Spec", method: str, engine: str, bisection: bool
) -> "list[Solution]":
    """A band that passes a cap is solved again, with the caps split evenly among its subbands.

    Bounds under that split say nothing of other splits.
    """
    import safebeam as sb
    from safebeam.solution import unproven

    def each(channels: "Complexes", spec: "Spec") -> "list[Solution]":
        channels = channels.reshape(-1, *H.shape[-2:])
        with counting("Solving", len(channels)) as advance:
            if not bisection:
                return sb.solve_batch(channels, spec, method, engine, progress=advance)
            solutions = []
            for channel in channels:
                solutions.append(sb.solve(channel, spec, method, engine, bisection=True))
                advance()
            return solutions

    solutions = each(H, spec)
    if H.ndim == 3:
        return solutions
    count, total, antennas = H.shape[1], spec.max_power, spec.max_antenna_power
    bands = [solutions[first : first + count] for first in range(0, len(solutions), count)]
    if over := [slot for slot, band in enumerate(bands) if _passes_a_cap(band, spec)]:
        antennas = None if antennas is None else antennas / count
        split = replace(spec, max_power=total and total / count, max_antenna_power=antennas)
        again = iter(each(H[over], split))
        for slot in over:
            bands[slot] = [unproven(next(again)) for _ in range(count)]
    return [solution for band in bands for solution in band]


def _passes_a_cap(band: "list[Solution]", spec: "Spec") -> bool:
    import numpy as np

    loads = np.sum([np.vecdot(each.W, each.W).real for each in band if each.W is not None], axis=0)
    antennas = math.inf if spec.max_antenna_power is None else spec.max_antenna_power
    return bool(loads.sum() > (spec.max_power or math.inf) or (loads > antennas).any())


def _numbers(option: str, text: str) -> list[float]:
    try:
        return [float(item) for item in text.split(",")]
    except ValueError:
        raise ValueError(
            f"--{option} must be a number, or numbers separated by commas, not {text!r}"
        ) from None


def _error(noise: str | None, variance: str | None, half_width: str | None) -> "ErrorModel":
    from safebeam.spec import BoundedError, GaussianError, MeasurementNoise

    match noise, variance, half_width:
        case str(text), None, None:
            return MeasurementNoise(_numbers("measurement-noise", text))
        case None, str(text), None:
            return GaussianError(_numbers("error-var", text))
        case None, None, str(text):
            return BoundedError(_numbers("error-half-width", text))
    raise ValueError("give either --measurement-noise, --error-var or --error-half-width")


def _record(solution: "Solution | None") -> dict[str, object]:
    """JSON has no infinity, so what is infinite becomes null."""
    if solution is None:
        absent = dict.fromkeys(("power", "lower_bound", "outage", "method", "engine"))
        return {"status": "gap", "safe": False, **absent}
    return {
        "status": solution.status.value,
        "power": None if solution.W is None else solution.power,
        "lower_bound": solution.lower_bound if math.isfinite(solution.lower_bound) else None,
        "outage": None if solution.outage is None else solution.outage.tolist(),
        "safe": solution.safe,
        "method": solution.method,
        "engine": solution.engine,
    }


def _summarise(solutions: "list[Solution | None]", subbands: int) -> None:
    band = f"{'subband':>7}  " if subbands > 1 else ""
    print(f"{'slot':>4}  {band}{'status':<10}  {'power':>11}  {'worst outage':>12}")
    statuses = [solution.status.value if solution else "gap" for solution in solutions]
    for index, solution in enumerate(solutions[:_SLOTS_SHOWN]):
        row = f"{index // subbands:>4}  {band and f'{index % subbands:>7}  '}{statuses[index]:<10}"
        if solution and solution.outage is not None:
            row += f"  {solution.power:>11.6g}  {solution.outage.max():>12.3g}"
            row += "" if solution.safe else "  no promise"
        print(row)
    if len(solutions) > _SLOTS_SHOWN:
        print(f"... and {len(solutions) - _SLOTS_SHOWN} more; --json or --out gives them all")
    summary = ", ".join(f"{count} {status}" for status, count in Counter(statuses).most_common())
    solved = [solution for solution in solutions if solution]
    if powers := [solution.power for solution in solved if solution.W is not None]:
        summary += f"; median power {statistics.median(powers):.6g}"
    print(f"\n{solved[0].method}: {summary}")
