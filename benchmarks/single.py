"""One case in a process of its own, for its peak memory or under mpiexec. Prints one line of JSON."""

import json
import resource
import statistics
import sys
import time
import warnings
from pathlib import Path

import cases
import psutil

import ot_firedrake as otf


def main(data: str, name: str, size: int, command: str, options: dict, repeats: int = 1) -> None:
    solve, frames = getattr(otf, command), cases.frames(Path(data), name, size)
    warnings.simplefilter("ignore")
    solve(*cases.frames(Path(data), name, 24), **options | {"max_iterations": 1})  # compiles
    from mpi4py import MPI

    times, resident = [], [psutil.Process().memory_info().rss]
    for _ in range(repeats):
        MPI.COMM_WORLD.barrier()
        start = time.perf_counter()
        report = solve(*frames, **options).report
        times.append(time.perf_counter() - start)
        resident.append(psutil.Process().memory_info().rss)
    peak = MPI.COMM_WORLD.allreduce(1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
    if MPI.COMM_WORLD.rank == 0:
        figures = {"seconds": statistics.median(times), "peak": peak, "resident": resident}
        figures["iterations"] = len(report["iterations"])
        print(json.dumps(figures | {key: report[key] for key in ("objective", "converged")}))


if __name__ == "__main__":
    main(**json.loads(sys.argv.pop(1)))
