"""The race against other solvers of the paper's problem, and how solves scale. Keeps its tables and plot in a folder.

./install.sh run python benchmarks/run.py DATA [--only PART ...] [--budgets SIZE=SECONDS ...]

The race alone takes about three minutes. A peer that runs out of time counts as having just arrived, so a longer budget
gives a higher lower bound.
"""

import argparse
import json
import sys
from pathlib import Path

import cases

PARTS = "growth", "megapixel", "ranks", "sweep", "peers"
"""In the order in which they run. A new process inherits the peak memory of this one, so those that report it lead."""

BUDGETS = ["128=8"]


def race(arguments: argparse.Namespace) -> str:
    import peers

    budgets = {int(size): float(seconds) for size, seconds in (item.split("=") for item in arguments.budgets)}
    records = []
    for record in peers.race(arguments.data, budgets, arguments.cases):
        records.append(record)
        (arguments.output / "peers.json").write_text(json.dumps(records))
        print(peers.report([record]).splitlines()[-1], file=sys.stderr, flush=True)
    peers.plot(records, arguments.output / "convergence.png")
    return peers.report(records)


def measure(part: str, arguments: argparse.Namespace) -> str:
    if part == "peers":
        return race(arguments)
    import scaling

    return getattr(scaling, part)(arguments.data)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path, help="the folder of images that docs/performance.md describes")
    parser.add_argument("--only", nargs="+", choices=PARTS, default=["peers"], help="the parts to run")
    parser.add_argument(
        "--budgets", nargs="+", default=BUDGETS, metavar="SIZE=SECONDS", help="sizes and time for each peer"
    )
    parser.add_argument("--cases", nargs="+", choices=cases.NAMES, default=cases.NAMES, help="the cases of the race")
    parser.add_argument("-o", "--output", type=Path, default=Path("benchmark-output"), help="where to keep the results")
    arguments = parser.parse_args()
    if not (arguments.data / cases.FILES["pepsi"][0]).exists():
        parser.error(f"{arguments.data} does not hold {cases.FILES['pepsi'][0]}")
    del sys.argv[1:]  # PETSc would read them
    arguments.output.mkdir(parents=True, exist_ok=True)
    for part in sorted(arguments.only, key=PARTS.index):
        text = f"## {part}\n\n{measure(part, arguments)}\n"
        (arguments.output / f"{part}.md").write_text(text)
        print(text, flush=True)


if __name__ == "__main__":
    main()
