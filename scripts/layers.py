"""Fails when a module of `proxy/` imports one above it, or when files import each other in a circle."""

import graphlib
import re
import sys
from collections.abc import Iterator
from pathlib import Path

# From the top down. A module may import only from the rows below its own.
LAYERS = [
    ["cli", "internals", "simulation"],
    ["gateway"],
    ["server", "pipeline", "admin", "fleet"],
    ["snapshot"],
    ["callers"],
    ["lists"],
    ["cache"],
    ["session"],
    ["budget"],
    ["transport"],
    ["store", "telemetry"],
    ["context", "handler"],
    ["config"],
    ["message", "offload"],
    ["problem"],
    ["allocator", "batch", "clock", "digest"],
]
DEPTH = {module: depth for depth, row in enumerate(LAYERS) for module in row}
# The stand-in vendors share nothing with the gateway. Only `demo` and tests may start them.
SANDBOX = "sandbox"
SOURCE = Path(__file__).resolve().parent.parent / "proxy"


def names_after(prefix: str, code: str) -> Iterator[str]:
    """The first name of each path that starts with `prefix::`, in braces too."""
    for found in re.finditer(rf"\b{prefix}::(?:(\w+)|\{{([^;]*)\}};)", code):
        group = re.sub(r"::\{[^}]*\}", "", found[1] or found[2])
        yield from (name.split("::")[0].strip() for name in group.split(",") if name.strip())


def upward_imports(path: Path, code: str) -> Iterator[str]:
    module = path.relative_to(SOURCE).parts[0].removesuffix(".rs")
    if module != SANDBOX and module not in DEPTH:
        yield f"`{module}` has no row in scripts/layers.py"
        return
    is_test = path.stem in ("tests", "simulation") or bool(
        {"tests", "simulation"} & set(path.relative_to(SOURCE).parts)
    )
    for name in sorted(set(names_after("crate", code)) - {module, "seeded"}):
        if name == SANDBOX:
            allowed = module == "cli" or is_test
        else:
            allowed = module != SANDBOX and DEPTH.get(name, -1) > DEPTH[module]
        if not allowed:
            yield f"imports `{name}`, which is not below `{module}`"


def main() -> int:
    faults: list[str] = []
    siblings: dict[Path, set[Path]] = {}
    for path in sorted(SOURCE.rglob("*.rs")):
        if path.parent == SOURCE and path.stem in ("lib", "main"):
            continue
        code = re.sub(r"//.*", "", path.read_text())
        name = path.relative_to(SOURCE.parent)
        faults += [f"{name}: {fault}" for fault in upward_imports(path, code)]
        named = {path.with_name(f"{sibling}.rs") for sibling in names_after("super", code)}
        siblings[path] = {other for other in named if other.exists() and other != path}
    try:
        graphlib.TopologicalSorter(siblings).prepare()
    except graphlib.CycleError as error:
        circle = " → ".join(str(path.relative_to(SOURCE.parent)) for path in error.args[1])
        faults.append(f"a circle of imports: {circle}")
    for fault in faults:
        print(fault, file=sys.stderr)
    return 1 if faults else 0


if __name__ == "__main__":
    sys.exit(main())
