"""Step-size controllers that users write."""

import math
import pickle
from dataclasses import dataclass, field

import pytest
import torch

from nodeflow import MaxStepsError, NonFiniteError, ODEBlock, Solver, StepSizeError, solve
from tests.command_line import run_cli
from tests.ode.reference import assert_same, forced


def textbook(attempt):
    """What `controller="i"` does."""
    factor = 0.9 * max(attempt.error_ratio, 1e-300) ** (-1 / attempt.order)
    return attempt.error_ratio <= 1, attempt.size * min(max(factor, 0.2), 10)


@dataclass
class Growing:
    """Its steps have the sizes 1, 2, 3 and so on, times `unit`."""

    unit: float = 0.1
    history: list[float] = field(default_factory=list)

    def __call__(self, attempt):
        self.history.append(attempt.t)
        return True, self.unit * (len(self.history) + 1)


def decay(t, z):
    return -z


def grid(controller, times=(0, 1), z0=None, **settings):
    solver = Solver(**{"controller": controller, "first_step": 0.1} | settings)
    return solve(decay, torch.ones(1) if z0 is None else z0, times, solver).step_times


@pytest.mark.parametrize("mode", [{}, {"graph_budget_mb": 0}, {"gradient": "adjoint"}], ids=str)
@pytest.mark.parametrize("method", ["dopri5", "heun_euler"])
def test_the_textbooks_rule_gives_the_built_in_steps_and_gradient(method, mode):
    def outcome(controller):
        z0 = torch.ones(2, requires_grad=True)
        solution = solve(forced, z0, [0, 0.4, 2], Solver(method, 1e-3, 1e-3, controller=controller, **mode))
        return solution.step_times, torch.autograd.grad(solution.z.sum(), z0)[0]

    (own_steps, own), (steps, expected) = outcome(textbook), outcome("i")
    assert_same(own_steps, steps)
    assert_same(own, expected)


def test_it_also_keeps_the_gradient_of_a_settled_system_right():
    k, solver = torch.ones((), requires_grad=True), Solver(rtol=1e-3, atol=1e-3, controller=textbook)
    z = solve(lambda t, z: 1 - k * z**3, torch.zeros(1), [0, 200], solver).z[-1]
    assert torch.autograd.grad(z.sum(), k)[0].item() == pytest.approx(-1 / 3, abs=3e-3)


def test_auto_changes_to_its_stiff_method_under_it():
    solution = solve(
        lambda t, z: 1e5 * (t.cos() - z), torch.ones(1), [0, 1], Solver("auto", controller=textbook)
    )
    assert solution.stats.accepted < 200 and solution.z[-1].item() == pytest.approx(math.cos(1), abs=1e-4)


def test_each_solve_and_each_sample_has_a_copy_of_its_own():
    controller, expected = Growing(), torch.tensor([0, 0.1, 0.3, 0.6, 1])
    assert_same(grid(controller), expected)
    assert_same(grid(controller, (1, 0)), 1 - expected)
    assert_same(grid(controller, z0=torch.ones(3, 1), per_sample=True), expected[:, None].expand(-1, 3))
    assert not controller.history


@pytest.mark.parametrize("per_sample", [False, True])
def test_it_sees_plain_numbers_and_its_own_state(per_sample):
    seen = []
    z0 = torch.ones(2, 3, requires_grad=True)
    grid(lambda attempt: seen.append(attempt) or (True, 1.0), (1, 0), z0, per_sample=per_sample)
    first, last = seen[0], seen[-1]
    assert [*map(type, first[:5])] == [float, float, float, float, int]
    assert (first.t, first.size, first.previous_error_ratio, first.order) == pytest.approx((1, 0.1, 1, 5))
    assert first.z0.shape == ((3,) if per_sample else (2, 3)) and not first.z1.requires_grad
    assert last.previous_error_ratio == first.error_ratio


def test_the_solvers_stops_and_limits_hold():
    def greedy(attempt):
        return True, math.inf

    assert grid(greedy, step_times=[0.25]).tolist() == [0, 0.1, 0.25, 1]
    assert grid(greedy, max_step=0.2).diff().max() <= 0.2 + 1e-12
    with pytest.raises(MaxStepsError, match="Your own controller chose the steps"):
        grid(lambda attempt: (False, 0.9 * attempt.size), max_steps=20)
    with pytest.raises(StepSizeError, match="min_step"):
        grid(lambda attempt: (False, attempt.size / 2), min_step=0.01)


def test_it_may_change_the_states_in_place_and_answer_with_tensors():
    def careless(attempt):
        return attempt.z1.sub_(attempt.z0.neg_()).isfinite().all(), torch.tensor(0.1)

    z = solve(decay, torch.ones(1), [0, 1], Solver(controller=careless)).z[-1]
    assert z.item() == pytest.approx(math.exp(-1))


def test_it_cannot_accept_a_step_that_is_not_finite():
    with pytest.raises(NonFiniteError):
        solver = Solver(controller=lambda attempt: (True, attempt.size))
        solve(lambda t, z: (0.5 - t).sqrt() + 0 * z, torch.ones(1), [0, 1], solver)


@pytest.mark.parametrize(
    ("answer", "error", "message"),
    [
        (0.1, TypeError, r"such as \(True, 0.1\), not 0.1"),
        ((0.1, True), TypeError, "whether it accepts the step and the size"),
        ((True, -0.1), ValueError, "size -0.1 at t=0. A size must be positive"),
        ((0.5, 0.1), TypeError, "whether it accepts"),
        ((True, None), TypeError, "whether it accepts"),
        ((torch.ones(4) > 0, 0.1), TypeError, "whether it accepts"),
        ((False, 0.1), MaxStepsError, "does not shorten a rejected step"),
        ((True, math.nan), ValueError, "must be positive"),
    ],
)
def test_a_bad_answer_is_named(answer, error, message):
    with pytest.raises(error, match=message):
        grid(lambda attempt: answer)


def test_settings_that_would_ignore_it_are_refused():
    with pytest.raises(ValueError, match="takes no step_size"):
        Solver("rk4", step_size=0.1, controller=textbook)
    with pytest.raises(ValueError, match="cannot differentiate your own controller"):
        Solver(gradient="naive", controller=textbook)
    with pytest.raises(TypeError, match="copying it failed"):
        grid(Growing(history=(x for x in ())))
    with pytest.raises(TypeError, match=r"an instance, such as Growing\(\)"):
        Solver(controller=Growing)


def test_the_native_engine_declines_it_with_the_reason(caplog):
    solution = solve(lambda t, z: -z, torch.ones(1), [0, 1], Solver(controller=textbook, compile=True))
    assert solution.stats.engine == "python"
    assert "because the solve has a step controller of its own. It runs on the python engine" in caplog.text


def test_a_block_with_one_can_be_pickled():
    block = pickle.loads(pickle.dumps(ODEBlock(decay, Solver(controller=Growing(0.2), first_step=0.2))))
    block(torch.ones(1))
    assert block.stats.accepted == 3


@pytest.mark.parametrize(
    ("setting", "kind"),
    [("pi", str), (f"{{class_path: {__name__}.Growing}}", Growing)],
)
def test_a_flag_names_one_and_its_run_is_tested_again(tmp_path, setting, kind):
    torch.set_default_dtype(torch.float32)
    flags = ["--config=digits.yaml", f"--model.solver.controller={setting}"]
    short = ["--model.network.width=1", "--trainer.max_epochs=1", "--trainer.limit_train_batches=1"]
    fitted = run_cli(tmp_path, "fit", *flags, *short, "--trainer.limit_val_batches=1")
    tested = run_cli(tmp_path, "test", *flags, "--trainer.limit_test_batches=1")
    assert "Unable" not in (fitted.run_dir / "config.yaml").read_text()
    for run in (fitted, tested):
        solvers = [module.solver for module in run.model.modules() if isinstance(module, ODEBlock)]
        assert solvers and {type(solver.controller).__name__ for solver in solvers} == {kind.__name__}
