"""From a control to a result's arrays, at the solve's resolution or at the inputs'."""

import pickle
import weakref

import numpy as np
import pytest
from cases import texture

from ot_firedrake.driver.fields import grid_fields
from ot_firedrake.io import read_frames, resample
from ot_firedrake.model.parameters import Parameters
from ot_firedrake.result import Result, load

FINE = texture((48, 64), sigma=0.7)
FRAMES = read_frames([FINE, np.roll(FINE, (-4, 8), (0, 1))])


def result_of(control, states=None, **options):
    parameters = Parameters(scheme="characteristics", **options)
    fields = grid_fields(FRAMES, control, parameters, 4, None, states=states)
    return Result(report={"parameters": vars(parameters)}, **fields.arrays)


@pytest.mark.parametrize("model", ["advection", "continuity"])
@pytest.mark.parametrize("paths", ["stationary", "straight"])
def test_a_coarse_motion_moves_every_detail_of_the_inputs(tmp_path, paths, model):
    result = result_of(np.broadcast_to([2.0, -1.0], (1, 12, 16, 2)), model=model, **{paths: True})
    result.save(tmp_path, pictures=False)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["flow.flo", "report.json", "result.npz"]
    with np.load(tmp_path / "result.npz") as stored:
        assert stored["velocity"].shape == (1, 48, 64, 2)
    expected = [np.roll(FINE, (-step, 2 * step), (0, 1)) for step in range(5)]
    for each in result, load(tmp_path), pickle.loads(pickle.dumps(result)):
        np.testing.assert_allclose(each.velocity, np.broadcast_to([8, -4], (4, 48, 64, 2)), atol=1e-9)
        np.testing.assert_allclose(each.flow, each.velocity[0], atol=1e-9)
        np.testing.assert_allclose(each.states, expected, atol=1e-9)
        np.testing.assert_allclose(each.frames(), expected, atol=1e-9)
        np.testing.assert_allclose(each.warp(FINE), expected[-1], atol=1e-9)


def test_coarse_states_with_a_source_regain_their_detail(tmp_path):
    exact = np.array([np.exp(0.1 * step) * np.roll(FINE, (-step, 2 * step), (0, 1)) for step in range(5)])
    coarse = np.array([resample(state, (12, 16)) for state in exact], float)
    result = result_of(np.broadcast_to([2.0, -1.0, 0.4], (4, 12, 16, 3)), coarse, source=1.0)
    assert np.std(result.states[-1] - exact[-1]) < 0.35 * np.std(resample(coarse[-1], (48, 64)) - exact[-1])
    np.testing.assert_allclose(result.states.mean(axis=(1, 2)), exact.mean(axis=(1, 2)), rtol=1e-3)
    result.save(tmp_path, pictures=False)
    np.testing.assert_allclose(load(tmp_path).source, np.full((4, 48, 64), 0.4))


def test_a_result_is_freed_as_soon_as_it_is_dropped():
    dropped = weakref.ref(result_of(np.zeros((1, 12, 16, 2)), model="advection", straight=True))
    assert dropped() is None
