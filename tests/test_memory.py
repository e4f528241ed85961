"""The estimate of a job's memory, and the refusal that rests on it."""

import re
import tracemalloc
import warnings

import numpy as np
import pytest
from cases import texture

import ot_firedrake as otf
from ot_firedrake.driver import memory


@pytest.mark.parametrize(
    ("solve", "shape", "options"),
    [
        (otf.flow, (160, 200), {}),
        (otf.flow, (28, 32, 36), {"axes": "zyx"}),
        (otf.morph, (24, 24, 28), {"axes": "zyx", "regulariser": "kinetic", "diffusion": 0.1, "source": 20}),
    ],
)
def test_the_estimate_is_near_the_peak_of_the_arrays(solve, shape, options, tmp_path):
    first = texture(shape)
    options |= {"max_iterations": 2, "levels": 1, "checkpoint": tmp_path / "checkpoint.npz"}
    with warnings.catch_warnings(action="ignore"):
        solve(first, np.roll(first, 1, -1), size=12, **options)  # imports and compiles
        tracemalloc.start()
        result = solve(first, np.roll(first, 1, -1), **options)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert 0.8 < result.report["memory_estimate"] / peak < 1.4


@pytest.mark.parametrize("solve", [otf.flow, otf.morph, otf.track])
def test_a_volume_that_is_too_large_is_refused_before_it_is_read(solve):
    huge = np.broadcast_to(np.float32(0.5), (3000, 4000, 5000))
    with pytest.raises(otf.InputError, match=r"3000 x 4000 x 5000 .* need about \d+.* GB"):
        solve(huge, huge, axes="zyx")


def test_the_size_that_is_offered_fits_and_is_not_far_too_small():
    first = texture((40, 50, 60))
    job = otf.TransportSolver(otf.TransportProblem(first, first, axes="zyx")).job
    room = job.on_each(1) / 8
    with pytest.raises(otf.InputError, match="--size") as refusal:
        memory.require_room(job, 1, room)
    size = int(re.search(r"--size (\d+)", str(refusal.value))[1])
    assert 27 <= size <= 30
    memory.require_room(job.resized(size), 1, room)
    assert job.on_each(1) / 2 < job.on_each(2) < 0.65 * job.on_each(1)
