"""The public solver: from settings to a result."""

import gc
import os
import time
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import numpy as np
import petsctools
from numpy.typing import ArrayLike
from petsc4py import PETSc

from ot_firedrake.discretisations.interface import Point, Variable
from ot_firedrake.driver import outcome
from ot_firedrake.driver.checkpoint import Checkpoint, digest
from ot_firedrake.driver.problem import TransportProblem
from ot_firedrake.driver.run import Callback, Progress, Run
from ot_firedrake.driver.settings import PRECONDITIONERS, Assembly, Method, PreconditionerName, Settings
from ot_firedrake.driver.stages import Stages
from ot_firedrake.errors import InputError
from ot_firedrake.model.level import Array
from ot_firedrake.result import Result
from ot_firedrake.system.interruption import deferred_signals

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
        ``"p1"``, ``"p2"``, ``"final-time"``, ``"riccati"``, ``"direct"`` or ``"none"``. ``"auto"`` is final-time when
        delta is zero and P2 otherwise, or Riccati for a few hundred superpixels.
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
        ``"ufl"`` to assemble the forms on a mesh, or ``"stencil"`` for the kernels compiled from the built-in ones.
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
        self.settings = settings = Settings(
            method=method,
            preconditioner=preconditioner,
            solver_parameters=petsctools.flatten_parameters(dict(solver_parameters or {})),
            tol=tol,
            max_iterations=max_iterations,
            levels=levels,
            undamped=undamped,
            assembly=assembly,
        ).resolved(problem)
        self._options = petsctools.OptionsManager(settings.petsc_options(), options_prefix, default_prefix="ot_")
        self._stages = Stages(problem, settings, self._options.options_prefix)

    def solve(
        self,
        *,
        velocity: ArrayLike | None = None,
        callback: Callback | None = None,
        checkpoint: str | os.PathLike | None = None,
        resume: bool = False,
    ) -> Result:
        """Run to convergence, or warn with a `ConvergenceWarning` and return the best iterate.

        Parameters
        ----------
        velocity
            A first guess (K, H, W, 2) in pixels, such as an earlier result's, in place of the coarse levels.
        callback
            Called on every rank with each iteration's entry of the history.
        checkpoint
            A file to keep the state in. It is written now and then, on Ctrl-C, and on stopping without converging.
        resume
            Carry on from that file, if it exists.
        """
        if resume and checkpoint is None:
            raise InputError("resume needs the checkpoint to carry on from")
        store = None if checkpoint is None else Checkpoint(checkpoint, self._inputs(), self.problem.comm)
        stored = store.read() if store and resume else None
        progress, arrays = (Progress(**stored[0]), stored[1]) if stored else (Progress(), None)
        guess = None
        if velocity is not None and not stored:
            guess, progress.stage = self._first_guess(velocity), self._stages.last
        started = time.perf_counter() - progress.seconds
        with self._options.inserted_options(), deferred_signals(store is not None) as interrupted:
            run = Run(self.settings, progress, started, callback, store, interrupted)
            try:
                objective, ending = self._stages.solve(run, guess, arrays)
            except PETSc.Error as error:
                raise explained(error, blame_options=bool(self.settings.solver_parameters)) from None
            except Exception:
                if interrupted():  # the signal reached a compiler too, and killed it
                    raise KeyboardInterrupt from None
                raise
        result = outcome.result(self.problem, objective, ending, self._description(), asdict(progress), started)
        del objective, ending
        self._release()
        return result

    def _first_guess(self, velocity: ArrayLike) -> Array:
        guess = np.asarray(velocity, float)
        if self.problem.parameters.discretisation != "grid":
            raise InputError("a first guess for the velocity needs discretisation grid")
        if guess.ndim != 4 or guess.shape[-1] != 2 or not np.isfinite(guess).all():
            raise InputError(f"the first guess must be finite and have shape (K, H, W, 2), not {guess.shape}")
        return guess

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

    def _step_form_fingerprint(self) -> str:
        """The size of one step's residual, which unlike the form's signature changes with its coefficients."""
        layout = self.problem.discretisation
        states = layout.scatter(np.random.default_rng(0).random((2, *self.problem.shape)))
        point = Point(states[0], states[1], layout.level.h * np.repeat(states[0], 2), states[1])
        residual = layout.derivative(0, point, Variable.MULTIPLIER)
        return f"{layout.dot(residual, residual):.9e}"

    def _inputs(self) -> dict[str, Any]:
        """All that a checkpoint must share with the solve that resumes it."""
        problem, settings = self.problem, self.settings
        return {
            "images": digest(problem.frames.grey),
            "mask": digest(problem.mask),
            "centres": digest(problem.centres),
            "step_form": problem.step_form and self._step_form_fingerprint(),
            **asdict(problem.parameters),
            "method": settings.method,
            "undamped": settings.undamped,
            "levels": len(self._stages.shapes),
        }
