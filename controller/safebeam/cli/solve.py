"""`safebeam solve`: beams for each slot of a channel file."""

import json
import math
import statistics
from collections import Counter
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

if TYPE_CHECKING:
    from safebeam.solution import Solution
    from safebeam.spec import BoundedError, GaussianError

_SLOTS_SHOWN = 20


def solve(
    file: Annotated[Path, Argument(help="Channels, as NPY, NPZ, MAT, HDF5 or CSV.")],
    sinr_db: Annotated[str, Option(help="The SINR target: one value, or one per user as 11,7,7.")],
    outage: Annotated[str, Option(help="The largest probability of missing it.")],
    noise_power: Annotated[str, Option(help="In the units of |H W|².")],
    error_var: Annotated[str | None, Option(help="Gaussian errors' variance per entry.")] = None,
    error_half_width: Annotated[
        str | None, Option(help="Instead: bounded errors, with each real part within ± this.")
    ] = None,
    max_power: Annotated[float | None, Option(help="A limit on the total power.")] = None,
    max_antenna_power: Annotated[str | None, Option(help="A limit on each antenna's.")] = None,
    method: Annotated[
        str | None, Option(help="By default bernstein, or bounded for bounded errors.")
    ] = None,
    engine: Annotated[str, Option(help="auto, newton or conic.")] = "auto",
    bisection: Annotated[bool, Option("--bisection", help="Loosen while outage allows.")] = False,
    variable: Annotated[str | None, Option(help="The array to read, if there are several.")] = None,
    axes: Annotated[
        str | None, Option(help="The array's axes, such as users,antennas,slots,subcarrier=0.")
    ] = None,
    conjugate: Annotated[
        bool, Option("--conjugate", help="The file holds h, with y = hᴴw, and not H.")
    ] = False,
    out: Annotated[Path | None, Option(help="Write the beams to this .npz or .mat file.")] = None,
    as_json: Annotated[bool, Option("--json", help="Print a JSON list, one item a slot.")] = False,
) -> None:
    """Design beams for each slot of a channel file."""
    from rich.console import Console
    from rich.progress import track

    import safebeam as sb
    from safebeam.files import beams, read_channels

    antenna_caps = _numbers("max-antenna-power", max_antenna_power) if max_antenna_power else None
    spec = sb.Spec(
        sinr_db=_numbers("sinr-db", sinr_db),
        outage=_numbers("outage", outage),
        noise_power=_numbers("noise-power", noise_power),
        error=_error(error_var, error_half_width),
        max_power=max_power,
        max_antenna_power=antenna_caps,
    )
    channels = read_channels(file, variable, axes, conjugate)
    if out is not None:
        beams.check_destination(out)
        if out.exists() and out.samefile(file):
            raise ValueError(f"--out {out} would overwrite the channels")
    method = method or ("bernstein" if error_half_width is None else "bounded")
    console = Console(stderr=True)
    slots = track(
        channels, "Solving", console=console, transient=True, disable=not console.is_terminal
    )
    solutions = [sb.solve(H, spec, method, engine, bisection=bisection) for H in slots]
    if out is not None:
        beams.write_beams(out, solutions, *channels.shape[1:])
    if as_json:
        print(json.dumps([_record(solution) for solution in solutions], allow_nan=False))
        return
    print("{} slot(s), {} user(s), {} antenna(s)".format(*channels.shape), f"in {file}")
    _summarise(solutions)
    if out is not None:
        print(f"Beams written to {out}")


def _numbers(option: str, text: str) -> list[float]:
    try:
        return [float(item) for item in text.split(",")]
    except ValueError:
        raise ValueError(
            f"--{option} must be a number, or numbers separated by commas, not {text!r}"
        ) from None


def _error(variance: str | None, half_width: str | None) -> "GaussianError | BoundedError":
    from safebeam.spec import BoundedError, GaussianError

    if variance is not None and half_width is None:
        return GaussianError(_numbers("error-var", variance))
    if half_width is not None and variance is None:
        return BoundedError(_numbers("error-half-width", half_width))
    raise ValueError("give either --error-var or --error-half-width")


def _record(solution: "Solution") -> dict[str, object]:
    """JSON has no infinity, so what is infinite becomes null."""
    return {
        "status": solution.status.value,
        "power": None if solution.W is None else solution.power,
        "lower_bound": solution.lower_bound if math.isfinite(solution.lower_bound) else None,
        "outage": None if solution.outage is None else solution.outage.tolist(),
        "safe": solution.safe,
        "method": solution.method,
        "engine": solution.engine,
    }


def _summarise(solutions: "list[Solution]") -> None:
    print(f"\n{'slot':>4}  {'status':<10}  {'power':>11}  {'worst outage':>12}")
    for slot, solution in enumerate(solutions[:_SLOTS_SHOWN]):
        row = f"{slot:>4}  {solution.status:<10}"
        if solution.outage is not None:
            row += f"  {solution.power:>11.6g}  {solution.outage.max():>12.3g}"
            row += "" if solution.safe else "  no promise"
        print(row)
    if len(solutions) > _SLOTS_SHOWN:
        print(f"... and {len(solutions) - _SLOTS_SHOWN} more; --json or --out gives every slot")
    counts = Counter(solution.status for solution in solutions)
    summary = ", ".join(f"{count} {status}" for status, count in counts.most_common())
    if powers := [solution.power for solution in solutions if solution.W is not None]:
        summary += f"; median power {statistics.median(powers):.6g}"
    print(f"\n{solutions[0].method}: {summary}")
