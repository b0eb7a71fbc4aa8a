import dataclasses
import pickle

import pytest
import torch

from nodeflow import Solver


@pytest.mark.parametrize(
    ("settings", "error", "message"),
    [
        ({"method": "dorpi5"}, ValueError, "'dorpi5'.*dopri5"),
        ({"method": 5}, TypeError, "name or a Tableau"),
        ({"method": "rk4"}, ValueError, "needs a step_size"),
        ({"gradient": "backprop"}, ValueError, "aca, adjoint, naive"),
        ({"gradient": "adjoint", "adjoint_method": "rk4"}, ValueError, "adjoint_step_size"),
        ({"controller": "pid"}, ValueError, "i, pi"),
        ({"rtol": -1}, ValueError, "rtol"),
        ({"atol": float("nan")}, ValueError, "atol"),
        ({"rtol": "1e-3"}, TypeError, "rtol must be a number"),
        ({"rtol": None}, TypeError, "rtol must be a number"),
        ({"rtol": 0, "atol": 0}, ValueError, "positive"),
        ({"step_size": 0}, ValueError, "step_size"),
        ({"first_step": -0.1}, ValueError, "first_step"),
        ({"max_steps": 2.5}, ValueError, "whole number"),
        ({"graph_budget_mb": -1}, ValueError, "graph_budget_mb"),
        ({"max_checkpoints": 1}, ValueError, "at least 2"),
        ({"max_checkpoints": 2.5}, ValueError, "whole number"),
        ({"max_checkpoints": 9, "gradient": "naive"}, ValueError, "has no replay"),
        ({"per_sample": 1}, TypeError, "True or False"),
        ({"min_step": 1, "max_step": 0.5}, ValueError, "larger than"),
        ({"jump_times": 0.5}, TypeError, "sequence"),
        ({"warm_start": "no"}, TypeError, "True or False"),
        ({"norm": "max"}, TypeError, "function"),
    ],
)
def test_a_wrong_setting_is_refused_by_name(settings, error, message):
    with pytest.raises(error, match=message):
        Solver(**settings)


def test_a_solver_is_an_immutable_value():
    solver = Solver("RK23", rtol=[1e-3, 1e-4], jump_times=torch.tensor([0.5]))
    assert solver == pickle.loads(pickle.dumps(solver))
    assert hash(solver) == hash(Solver("rk23", rtol=(1e-3, 1e-4), jump_times=[0.5]))
    with pytest.raises(dataclasses.FrozenInstanceError):
        solver.rtol = 1


def test_a_solver_prints_the_settings_in_force():
    assert str(Solver(max_steps=5)) == "dopri5(rtol=1e-05, atol=1e-05, gradient=aca, max_steps=5)"
    assert str(Solver("rk4", rtol=1, step_size=0.5)) == "rk4(gradient=aca, step_size=0.5)"
