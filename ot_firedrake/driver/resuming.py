"""What a command leaves open comes from its checkpoint, so that it resumes even where the defaults have changed."""

import os
from dataclasses import fields, replace

from ot_firedrake.driver.checkpoint import read_record
from ot_firedrake.driver.problem import TransportProblem
from ot_firedrake.driver.settings import Settings
from ot_firedrake.model.parameters import Parameters


def adopt(checkpoint: str | os.PathLike, problem: TransportProblem, asked: Settings) -> Settings:
    """Settle the problem as a checkpoint has it, and return the settings to carry on with.

    Nothing that was asked for is changed, so `Checkpoint.read` still refuses a command that contradicts it.
    """
    record = read_record(checkpoint, problem.comm)
    if record is None:
        return asked
    stored = record.inputs
    if problem.preset == "sharp":  # the paper's parameters are the same in every version
        problem.settle({field.name: stored[field.name] for field in fields(Parameters) if field.name in stored})
    if asked.method == "auto" and not asked.all_at_once:
        asked = replace(asked, method=stored["method"])
    if asked.levels is None and record.version == 1:  # it halved every side alike, as a given number of levels does
        asked = replace(asked, levels=stored["levels"])
    return asked
