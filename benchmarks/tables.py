"""What every benchmark shares: its options, and the Markdown table that it prints."""

import argparse


def parser(description: str | None, seed: int | None = None) -> argparse.ArgumentParser:
    """With `--quick`, and with `--seed` if it is given a default."""
    arguments = argparse.ArgumentParser(description=description)
    arguments.add_argument("--quick", action="store_true", help="about a tenth of the work")
    if seed is not None:
        arguments.add_argument("--seed", type=int, default=seed, help="by default %(default)s")
    return arguments


def row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def table(caption: str, *names: str) -> None:
    """Begin a table."""
    print(f"\n{caption}\n")
    row(*names)
    row(*["---"] * len(names))
