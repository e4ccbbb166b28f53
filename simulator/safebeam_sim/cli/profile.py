"""`safebeam-sim profile`."""

from pathlib import Path
from typing import Annotated

import typer

from safebeam_sim.cli.report import report
from safebeam_sim.studies.publishing import PROFILE_FILE


def profile(
    method: Annotated[
        str, typer.Option(help="Methods, between commas.")
    ] = "bernstein,decomposition,exact",
    engine: Annotated[str, typer.Option(help="Of newton, conic and auto.")] = "newton",
    size: Annotated[str, typer.Option(help="Sizes, each ANTENNASxUSERS.")] = "4x4,8x8",
    subbands: Annotated[int, typer.Option(min=1, help="In each update.")] = 1,
    period_ms: Annotated[float, typer.Option(help="The slot length: one update a slot.")] = 2.0,
    updates: Annotated[int, typer.Option(min=1, max=1_000_000, help="For each case.")] = 2000,
    budget_ms: Annotated[
        float | None, typer.Option(help="Lets the controller fall back to faster rungs.")
    ] = None,
    seed: Annotated[int, typer.Option(min=0, help="Of the channels.")] = 0,
    out: Annotated[Path, typer.Option(help="Results go in a new folder here.")] = Path("runs"),
) -> None:
    """Measure each stage of the loop, cold and warm, and say which configurations fit a slot."""
    from safebeam_sim.results import new_directory
    from safebeam_sim.studies.profile.runner import make_cases, run_profile
    from safebeam_sim.studies.profile.samples import Settings
    from safebeam_sim.studies.profile.trace import write_trace

    if not period_ms > 0:
        raise ValueError(f"--period-ms must be positive, not {period_ms:g}")
    methods, engines, sizes = (
        [word.strip() for word in text.split(",")] for text in (method, engine, size)
    )
    cases = make_cases(methods, engines, sizes, subbands)
    settings = Settings(
        period_ms=period_ms, budget_ms=budget_ms, num_updates=updates, seed=seed, cases=cases
    )
    out.mkdir(parents=True, exist_ok=True)  # fail now, and not after measuring
    measured = run_profile(settings)
    directory = new_directory(out, "profile")
    measured.save(directory / PROFILE_FILE)
    trace = directory / "trace.json.gz"
    write_trace(measured, trace)
    report(directory)
    print(f"Trace, for ui.perfetto.dev: {trace}")
