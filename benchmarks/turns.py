"""Under ``mpiexec -n 2``, one case in turns: on one rank, shared by two, and on each apart. Prints one line of JSON."""

import json
import sys
import time
import warnings
from pathlib import Path

import cases

import ot_firedrake as otf


def main(data: str, name: str, size: int, command: str, options: dict, repeats: int) -> None:
    from mpi4py import MPI

    solve, frames, world = getattr(otf, command), cases.frames(Path(data), name, size), MPI.COMM_WORLD
    warnings.simplefilter("ignore")

    def meet() -> None:
        """A barrier at which an idle rank leaves its core free."""
        request = world.Ibarrier()
        while not request.Test():
            time.sleep(0.002)
        world.barrier()

    solve(*frames, **options | {"max_iterations": 1})  # compiles
    figures: dict[str, dict] = {mode: {"seconds": []} for mode in ("one", "two", "apart")}
    for _ in range(repeats):
        for mode, record in figures.items():
            meet()
            if mode != "one" or world.rank == 0:
                start = time.perf_counter()
                result = solve(*frames, **options, comm=world if mode == "two" else MPI.COMM_SELF)
                record["seconds"].append(time.perf_counter() - start)
                record |= {"objective": result.objective, "iterations": len(result.iterations)}
                del result
    meet()
    if world.rank == 0:
        print(json.dumps(figures))


if __name__ == "__main__":
    main(**json.loads(sys.argv.pop(1)))
