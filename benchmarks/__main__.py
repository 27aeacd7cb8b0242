"""Measure jaxbandit in one run, on the device that JAX chooses: a GPU if there is one."""

import argparse
import json
import os
import platform
import sys
from pathlib import Path
from typing import Any

import jax

from benchmarks import (
    agents,
    baselines,
    contexts,
    headline,
    networks,
    overheads,
    own_code,
    reading,
    scaling,
)
from jaxbandit.core import display, host

SECTIONS = {
    "headline": headline.measure,
    "own": own_code.measure,
    "networks": networks.measure,
    "overheads": overheads.measure,
    "agents": agents.measure,
    "scaling": scaling.measure,
    "baselines": baselines.measure,
    "pymab": baselines.against_pymab,
    "contexts": contexts.measure,
    "reading": reading.measure,
}


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=SECTIONS, default=list(SECTIONS))
    parser.add_argument(
        "--json", type=Path, help="where to write the JSON; by default it is printed"
    )
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to check that it works")
    options = parser.parse_args(arguments)
    # Several processes share the GPU, so none may take it all at the start.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")

    machine = {
        "python": platform.python_version(),
        "jax": jax.__version__,
        "device": jax.devices()[0].device_kind,
        "cores": host.cores(),
    }
    print(", ".join(f"{name} {value}" for name, value in machine.items()))
    report: dict[str, Any] = {"machine": machine}
    for name in options.only:
        rows = report[name] = SECTIONS[name](options.quick)
        if rows:
            cells = [list(rows[0]), *([_cell(value) for value in row.values()] for row in rows)]
            print(f"\n{name}\n{display.aligned(cells)}", flush=True)
    if options.json:
        options.json.write_text(json.dumps(report, indent=1))
    else:
        print(f"\n{json.dumps(report)}")
    if any(row["agrees"] is False for row in report.get("headline", [])):
        print("A yardstick disagrees with jaxbandit on mean regret.", file=sys.stderr)
        return 1
    return 0


def _cell(value: Any) -> str:
    return (
        "-" if value is None else display.amount(value) if isinstance(value, float) else str(value)
    )


if __name__ == "__main__":
    sys.exit(main())
