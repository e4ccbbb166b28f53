"""The `compile` command."""

from typing import Annotated

from typer import Option


def compile_kernels(
    method: Annotated[
        str | None, Option(help="Only what a controller with it needs.", show_default="all")
    ] = None,
) -> None:
    """Fill the kernel cache now, as when building an image, so that no later start compiles."""
    from rich.console import Console
    from rich.progress import MofNCompleteColumn, Progress, SpinnerColumn, TimeElapsedColumn

    from safebeam.numerics import kernel_cache
    from safebeam.numerics.kernel_store import cache_root
    from safebeam.precompile import parts_for

    parts = kernel_cache.missing(parts_for(method))
    console = Console(stderr=True)
    label, bar, *_ = Progress.get_default_columns()
    columns = SpinnerColumn(), label, bar, MofNCompleteColumn(), TimeElapsedColumn()
    with Progress(*columns, console=console, disable=not parts) as progress:
        task = progress.add_task("Compiling", total=len(parts))
        for _ in kernel_cache.compile_missing(parts) if parts else ():
            progress.advance(task)
        progress.update(task, completed=len(parts))  # another process may have done some
    print(f"The kernels are in {cache_root()}")
