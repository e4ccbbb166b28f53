"""`python -m benchmarks` lists the benchmarks; `python -m benchmarks NAME [flags]` runs one."""

import ast
import importlib
import sys
from pathlib import Path


def summaries() -> dict[str, str]:
    """The first docstring line of each module with a `main`, read without importing any."""
    found = {}
    for path in sorted(Path(__file__).parent.glob("[!_]*.py")):
        module = ast.parse(path.read_bytes())
        if any(isinstance(node, ast.FunctionDef) and node.name == "main" for node in module.body):
            found[path.stem] = (ast.get_docstring(module) or "").partition("\n")[0]
    return found


def main() -> None:
    known, name = summaries(), sys.argv[1] if len(sys.argv) > 1 else "--help"
    if name in ("-h", "--help"):
        width = max(map(len, known))
        print(f"{__doc__}\n", *(f"{each:{width}}  {known[each]}" for each in known), sep="\n")
    elif name in known:
        sys.argv[:2] = [f"python -m benchmarks {name}"]
        importlib.import_module(f"benchmarks.{name}").main()
    else:
        sys.exit(f"benchmark {name!r} is unknown; choose from {', '.join(known)}")


if __name__ == "__main__":
    main()
