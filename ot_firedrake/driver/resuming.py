"""What a command leaves open comes from its checkpoint, so that it resumes even where the defaults have changed."""

from dataclasses import fields, replace

from ot_firedrake.discretisations.interface import Variable
from ot_firedrake.driver.checkpoint import Record
from ot_firedrake.driver.evaluation import fingerprint
from ot_firedrake.driver.problem import TransportProblem
from ot_firedrake.driver.settings import Settings
from ot_firedrake.model.parameters import Parameters


def adopt(record: Record, problem: TransportProblem, asked: Settings) -> Settings:
    """Settle the problem as a checkpoint has it, and return the settings to carry on with.

    Nothing that was asked for is changed, so `Checkpoint.read` still refuses a command that contradicts it.
    """
    stored = record.inputs
    if record.version == 1 and problem.frames.mask is not None:
        problem.read_under_the_mask()
    if problem.preset == "sharp":  # the paper's parameters are the same in every version
        problem.settle({field.name: stored[field.name] for field in fields(Parameters) if field.name in stored})
    if asked.method == "auto" and not asked.all_at_once:
        asked = replace(asked, method=stored["method"])
    if asked.levels is None and record.version == 1:  # it halved every side alike, as a given number of levels does
        asked = replace(asked, levels=stored["levels"])
    return asked


def form_fingerprints(problem: TransportProblem) -> dict[str, str | None]:
    """What tells the user's forms from any others."""
    step, cost = (Variable.MULTIPLIER,), (Variable.VELOCITY, Variable.NEW)
    return {
        "step_form": fingerprint(problem.discretisation, *step) if problem.step_form else None,
        "cost_form": fingerprint(problem.discretisation, *cost) if problem.cost_form else None,
    }
