"""The public solver: from settings to a result."""

import gc
import os
import time
from collections.abc import Mapping
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import petsctools
from numpy.typing import ArrayLike
from petsc4py import PETSc

from ot_firedrake.driver import methods, outcome
from ot_firedrake.driver.checkpoint import Checkpoint, digest, read_record
from ot_firedrake.driver.evaluation import joined
from ot_firedrake.driver.memory import Job
from ot_firedrake.driver.problem import TransportProblem
from ot_firedrake.driver.resuming import adopt, form_fingerprints
from ot_firedrake.driver.run import Callback, Progress, Run
from ot_firedrake.driver.settings import PRECONDITIONERS, Assembly, Method, PreconditionerName, Settings
from ot_firedrake.driver.settling import settle_open
from ot_firedrake.driver.stages import Stages
from ot_firedrake.errors import InputError
from ot_firedrake.model.level import Array
from ot_firedrake.result import Result
from ot_firedrake.system.interruption import deferred_signals
from ot_firedrake.system.options import SolverOptions

petsctools.add_citation(
    "HerzogPearsonStoll",
    "@article{HerzogPearsonStoll, author = {Roland Herzog and John W. Pearson and Martin Stoll},\n"
    "  title = {Fast iterative solvers for an optimal transport problem}}\n",
)


def explained(error: BaseException, *, blame_options: bool) -> BaseException:
    """What lies behind a PETSc error: Ctrl-C, a Python context's own error, or options that PETSc cannot follow."""
    while isinstance(error, PETSc.Error) and error.__cause__ is not None:
        error = error.__cause__
    if not (blame_options and isinstance(error, PETSc.Error | ImportError)):
        return error
    lines = [line.removeprefix("[0] ") for line in str(error).splitlines() if "http" not in line]
    return InputError(f"PETSc cannot run with these solver parameters: {lines[-1]}")


class TransportSolver:
    """Solves a `TransportProblem`.

    Parameters
    ----------
    method
        ``"lbfgs"``, ``"dual-gauss-newton"``, ``"gauss-newton"``, ``"newton"``, or ``"auto"`` for the fastest
        dependable one. A preconditioner, Krylov options or undamped steps make that Gauss-Newton.
    preconditioner
        ``"p1"``, ``"p2"``, ``"final-time"``, ``"riccati"``, ``"direct"`` or ``"none"``. ``"auto"`` is final-time for
        Lax-Friedrichs with delta = 0 and no cost form, Riccati for a few hundred superpixels, and P2 otherwise.
    solver_parameters
        PETSc options for the Krylov method, its preconditioner and their inner solvers; see ``docs/solvers.md``.
    options_prefix
        The prefix of those options in PETSc's database.
    tol
        Stop when the gradient has fallen to this fraction of its norm at zero velocity, and the objective has settled.
    max_iterations
        The most outer iterations on each level.
    levels
        The most resolutions to solve at, from coarse to fine; 1 for the images' own alone.
    undamped
        Take the paper's full steps, and stop when the relative size of a step is below ``tol``.
    assembly
        ``"ufl"`` to assemble the forms on a mesh, or ``"stencil"`` for the kernels that are generated from them.
    """

    def __init__(
        self,
        problem: TransportProblem,
        *,
        method: Method = "auto",
        preconditioner: PreconditionerName = "auto",
        solver_parameters: Mapping[str, Any] | None = None,
        options_prefix: str | None = None,
        tol: float | None = None,
        max_iterations: int | None = None,
        levels: int | None = None,
        undamped: bool = False,
        assembly: Assembly = "auto",
    ) -> None:
        petsctools.cite("HerzogPearsonStoll")
        self.problem = problem
        self._asked = Settings(
            method=method,
            preconditioner=preconditioner,
            solver_parameters=petsctools.flatten_parameters(dict(solver_parameters or {})),
            tol=tol,
            max_iterations=max_iterations,
            levels=levels,
            undamped=undamped,
            assembly=assembly,
        )
        self._prefix = options_prefix
        self._settled = settle_open(problem, self._asked)
        self._plan()

    def _plan(self) -> None:
        """Choose all that the settings leave open, for the problem as it is now posed."""
        self._posed = self.problem.posed
        self.settings, self._choices = methods.resolve(
            methods.Case(self._posed.level, self._asked, self.problem.comm.size)
        )
        options = self.settings.petsc_options(), self.settings.solver_parameters
        self._options = SolverOptions(*options, self._prefix, self.problem.comm)
        stages = Stages
        if self._posed.level.parameters.restricted:
            from ot_firedrake.driver.superpixels import SuperpixelStages

            stages = SuperpixelStages
        self._stages = stages(self.problem, self.settings, self._options.prefix)

    @property
    def job(self) -> Job:
        """What the estimate of memory is made from."""
        return self._stages.job

    def solve(
        self,
        *,
        velocity: ArrayLike | None = None,
        source: ArrayLike | None = None,
        callback: Callback | None = None,
        checkpoint: str | os.PathLike | None = None,
        resume: bool = False,
    ) -> Result:
        """Run to convergence, or warn with a `ConvergenceWarning` and return the best iterate.

        Parameters
        ----------
        velocity
            A first guess (K, *shape, dimension) in pixels, such as an earlier result's, in place of the coarse levels.
        source
            The rate (K, *shape) that goes with it, if the problem has a source.
        callback
            Called on every rank with each iteration's entry of the history.
        checkpoint
            A file to keep the state in. It is written now and then, on Ctrl-C, and on stopping without converging.
        resume
            Carry on from that file, if it exists.
        """
        if resume and checkpoint is None:
            raise InputError("resume needs the checkpoint to carry on from")
        record = read_record(checkpoint, self.problem.comm) if resume and checkpoint is not None else None
        if record is not None:
            self._asked = adopt(record, self.problem, self._asked)
            self._plan()
        store = None if checkpoint is None else Checkpoint(checkpoint, self._inputs(), self.problem.comm)
        stored = store.read() if store and resume else None
        progress, arrays = (Progress(**stored[0]), stored[1]) if stored else (Progress(), None)
        guess = None
        if velocity is not None and not stored:
            guess, progress.stage = self._first_guess(velocity, source), self._stages.last
        started = time.perf_counter() - progress.seconds
        with self._options.inserted(), deferred_signals(store is not None) as interrupted:
            persistent = self._asked.max_iterations is not None
            run = Run(self.settings, progress, started, callback, store, interrupted, persistent)
            try:
                objective, ending = self._stages.solve(run, guess, arrays)
            except PETSc.Error as error:
                raise explained(error, blame_options=bool(self.settings.solver_parameters)) from None
            except Exception:
                if interrupted():  # the signal reached a compiler too, and killed it
                    raise KeyboardInterrupt from None
                raise
        history = {"choices": self._settled | self._choices, "unused": self._options.unused(), **vars(progress)}
        result = outcome.result(self.problem, self._posed, objective, ending, self._description(), history, started)
        ranks = self.problem.comm.size
        result.report["memory_estimate"] = round(ranks * replace(self.job, steps=progress.steps).on_each(ranks))
        del objective, ending
        self._release()
        return result

    def _first_guess(self, velocity: ArrayLike, source: ArrayLike | None) -> Array:
        parameters, dimension = self._posed.level.parameters, len(self.problem.shape)
        if parameters.discretisation != "grid":
            raise InputError("a first guess for the velocity needs discretisation grid")
        guess = np.asarray(velocity)
        if guess.ndim != dimension + 2 or guess.shape[-1] != dimension or not np.isfinite(guess).all():
            expected = "(K, H, W, 2)" if dimension == 2 else "(K, D, H, W, 3)"
            raise InputError(f"the first guess must be finite and have shape {expected}, not {guess.shape}")
        # A straight path keeps the velocity that it starts with.
        return joined(guess[:1] if parameters.straight else guess, source, parameters).astype(float, copy=False)

    def _release(self) -> None:
        """Free PETSc objects. Those in reference cycles, or shared among ranks, otherwise pile up over many solves."""
        if self.settings.assembly != "stencil":
            gc.collect()
        PETSc.garbage_cleanup(self.problem.comm)

    def _description(self) -> dict[str, Any]:
        options = {name: str(value) if callable(value) else value for name, value in self._options.parameters.items()}
        used = {"solver_parameters": options, "levels": len(self._stages.shapes), "ranks": self.problem.comm.size}
        if options.get("pc_python_type") != PRECONDITIONERS[self.settings.preconditioner].get("pc_python_type"):
            used["preconditioner"] = options["pc_python_type"]
        return vars(self.settings) | used

    def _inputs(self) -> dict[str, Any]:
        """All that a checkpoint must share with the solve that resumes it."""
        problem, settings = self.problem, self.settings
        return {
            "images": digest(problem.frames.grey),
            "mask": digest(problem.mask),
            "centres": digest(problem.centres),
            "preset": problem.preset,
            **form_fingerprints(problem),
            **asdict(self._posed.level.parameters),
            "method": settings.method,
            "undamped": settings.undamped,
            "levels": len(self._stages.shapes),
        }
