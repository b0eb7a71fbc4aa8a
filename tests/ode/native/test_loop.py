"""The compiled loop, step by step against the Python one. All but a few share one built field."""

import math
import re
from collections import namedtuple

import pytest
import torch
from scipy.linalg import expm
from torch.utils.checkpoint import checkpoint

from nodeflow import ODEBlock, Solver, SolverError, Tableau, odeint, solve
from nodeflow.ode.methods.catalogue import METHODS
from tests.ode.native.comparison import assert_as_python, outcome
from tests.ode.reference import ADAPTIVE, Mlp, assert_same, gradients

RALSTON = Tableau(a=[[], [2 / 3]], b=[1 / 4, 3 / 4], order=2, b_embedded=[1, 0])
TIMES = {"ends": [0, 2], "many": [0, 0, 0.1, 0.11, 0.5, 0.5, 1.7, 2, 2], "reversed": [2, 1.3, 0.5, -1]}

budgets = pytest.mark.parametrize("budget", [math.inf, 0])


@pytest.fixture
def problem():
    field, z0 = Mlp(), torch.randn(2, 3, requires_grad=True)
    return field, z0, [z0, *field.parameters()]


def check(problem, t, **settings):
    field, z0, inputs = problem
    return assert_as_python(field, z0, t, inputs, **settings)


@budgets
@pytest.mark.parametrize("times", TIMES)
@pytest.mark.parametrize("method", [*ADAPTIVE, RALSTON, "rodas5p", "auto"], ids=str)
def test_adaptive_steps(problem, method, times, budget):
    check(problem, TIMES[times], method=method, rtol=1e-4, graph_budget_mb=budget)


@budgets
@pytest.mark.parametrize("times", TIMES)
@pytest.mark.parametrize("method", [*METHODS, "rodas5p"])
def test_fixed_steps(problem, method, times, budget):
    check(problem, TIMES[times], method=method, step_size=0.25, step_times=[0.3], graph_budget_mb=budget)


@pytest.mark.parametrize(
    "settings",
    [
        {"controller": "pi", "first_step": 5, "rtol": 1e-8, "atol": 1e-8},
        {"first_step": 1.5, "rtol": 0.1},
        {"min_step": 0.1, "max_step": 0.3},
        {"step_times": [0.5, 1.3, 7, 0, 0.5]},
        {"atol": 0},
    ],
    ids=str,
)
@pytest.mark.parametrize("times", TIMES)
def test_step_control(problem, times, settings):
    check(problem, TIMES[times], **settings)


@budgets
@pytest.mark.parametrize("times", TIMES)
@pytest.mark.parametrize("method", ["dopri5", "heun_euler", "rodas5p"])
def test_each_side_of_a_jump_sees_its_own_values(method, times, budget):
    z0 = torch.randn(3, requires_grad=True)
    settings = {"method": method, "rtol": 1e-3, "jump_times": [0.5, 2], "graph_budget_mb": budget}
    assert_as_python(
        lambda t, z: torch.where((t < 0.5) | (t == 2), z, -z), z0, TIMES[times], [z0], **settings
    )


def test_part_of_the_steps_fit_the_budget(problem):
    field, z0, inputs = problem
    runs = [
        outcome(field, z0, TIMES["many"], inputs, compile=True, rtol=1e-8, atol=1e-8, graph_budget_mb=mb)
        for mb in (0, 0.01, 1)
    ]
    replayed, partly, kept = (solution.stats for solution, _ in runs)
    assert replayed.nfe_backward > partly.nfe_backward > kept.nfe_backward == 0
    assert 0 < replayed.saved_bytes < partly.saved_bytes < kept.saved_bytes
    for _, grads in runs:
        assert_same(grads, runs[0][1], 1e-13)


def test_values_and_gradients_of_a_linear_system_are_the_matrix_exponential_s():
    matrix, z0 = torch.randn(3, 3), torch.randn(3, requires_grad=True)
    solution = solve(lambda t, z: matrix @ z, z0, [0, 0.4, 1], Solver(rtol=1e-11, atol=1e-11, compile=True))
    flows = torch.stack([torch.from_numpy(expm(t * matrix.numpy())) for t in (0, 0.4, 1)])
    assert solution.stats.engine == "native"
    assert_same((solution.z, gradients(solution.z, [z0])), (flows @ z0, gradients(flows @ z0, [z0])), 1e-8)


def test_a_tuple_state_with_args_and_tensors_computed_from_each_other():
    state = namedtuple("State", "x v")
    rate = torch.tensor(0.7, requires_grad=True)
    damping, unused = rate.exp() * torch.ones(2).T, torch.ones(1, requires_grad=True)
    z0 = state(torch.randn(3, 2, requires_grad=True), torch.randn(2, dtype=torch.float32).double())

    def field(t, z, scale, options):
        return [z.v * rate + 0 * z.x, -damping * z.v - scale * options["mean"](z.x) + unused.detach()]

    args = (torch.tensor(2.0, requires_grad=True), {"mean": torch.mean})
    assert_as_python(field, z0, [0, 1, 2], [z0.x, rate, damping, args[0], unused], args, rtol=(1e-4, 1e-7))


def test_strided_inputs_and_a_field_that_ignores_the_state():
    z0, drive = torch.randn(4, 6).T[::2].requires_grad_(), torch.randn(8, requires_grad=True)
    every_other = drive[::2].expand(3, 4)
    assert_as_python(lambda t, z: every_other, z0, [0, 1, 2], [z0, drive])


def test_a_warm_start_takes_the_python_loop_s_steps(problem):
    field, z0, inputs = problem
    blocks = [ODEBlock(field, Solver(warm_start=True, compile=compiled)) for compiled in (True, False)]
    for _ in range(2):
        native, python = (block(z0) for block in blocks)
        assert_same((native, gradients(native, inputs)), (python, gradients(python, inputs)), 1e-8)
        assert blocks[0].warm_step == pytest.approx(blocks[1].warm_step)
        assert (blocks[0].stats.engine, blocks[0].stats.nfe_forward) == (
            "native",
            blocks[1].stats.nfe_forward,
        )


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_without_a_gradient_nothing_is_stored(problem, mode):
    field, z0, _ = problem
    with mode():
        solution = assert_as_python(field, z0 + 1, TIMES["many"], [], gradient="adjoint")
    assert solution.stats.saved_bytes == 0 and not solution.z.requires_grad


def test_a_field_that_calls_autograd_needs_no_gradient_outside():
    def field(t, z):
        return -torch.autograd.grad((z**4).sum(), z, create_graph=True)[0]

    with torch.no_grad():
        assert_as_python(field, torch.randn(3), [0, 1], [])


@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("dopri5", {"safety": 0.8, "ifactor": 3, "dfactor": 0.5, "jump_t": [0.7], "min_step": 0.5}),
        ("rk4", {}),
        ("midpoint", {"step_size": 0.3, "interp": "cubic", "perturb": True}),
        ("euler", {"grid_constructor": lambda f, y0, t: torch.linspace(0, 2, 7)}),
    ],
)
def test_odeint_takes_the_option(problem, method, options):
    field, z0, inputs = problem
    settings = {"method": method, "rtol": 1e-5, "atol": torch.tensor([1e-3, 1e-5, 1e-7])}
    t = torch.tensor([0, 0.4, 1.5, 2])
    native, python = (
        odeint(field, z0, t, **settings, options=options | {"compile": c}) for c in (True, False)
    )
    assert native.grad_fn.name() == "SolvedBackward"
    assert_same((native, gradients(native, inputs)), (python, gradients(python, inputs)), 1e-8)


def test_second_derivatives_and_batched_ones_are_the_python_loop_s(problem):
    field, z0, inputs = problem
    scale = inputs[1].sum().cos()

    def derivatives(compiled):
        def flow(z):
            return solve(lambda t, z: scale * field(t, z), z, [0, 0.3, 1], Solver(compile=compiled)).z

        first = gradients(flow(z0), inputs, create_graph=True)
        second = gradients(torch.cat([grad.flatten() for grad in first]), inputs, retain_graph=True)
        return first, second, torch.autograd.functional.jacobian(flow, z0, vectorize=True)

    assert_same(derivatives(True), derivatives(False), 1e-8)


def test_a_block_under_activation_checkpointing(problem):
    field, z0, inputs = problem
    block = ODEBlock(lambda t, z: field(t, z) * 0.123, Solver(compile=True))
    assert_same(gradients(checkpoint(block, z0, use_reentrant=False), inputs), gradients(block(z0), inputs))
    assert block.stats.engine == "native"


def test_a_second_backward_pass_needs_a_retained_graph(problem):
    field, z0, inputs = problem
    z = solve(field, z0, [0, 1], Solver(compile=True)).z
    assert_same(gradients(z, inputs, retain_graph=True), gradients(z, inputs), 0)
    with pytest.raises(RuntimeError, match="retain_graph"):
        z.sum().backward()


@pytest.mark.parametrize(
    ("z0", "settings"),
    [
        (math.nan, {}),
        (math.nan, {"first_step": 0.1}),
        (1.0, {}),
        (1.0, {"min_step": 0.01}),
        (1.0, {"max_steps": 7}),
        (1.0, {"max_steps": 7, "method": "rodas5p"}),
        (1.0, {"method": "rk4", "step_size": 0.1}),
    ],
    ids=str,
)
def test_a_failure_has_the_python_loop_s_words(z0, settings):
    def failure(compiled):
        block = ODEBlock(lambda t, z: z * z, Solver(compile=compiled, **settings), (0, 3))
        with pytest.raises(SolverError) as raised:
            block(torch.tensor([z0, 0.1]))
        assert raised.value.block is block
        return raised

    native, python = failure(True), failure(False)
    assert native.traceback[-1].path.parent.name == "native"
    # At the pole, the last digits decide the last steps.
    unsteady = r"\(step size.*?\)" if "underflowed" in str(python.value) else "^$"
    words = [(raised.type, re.sub(unsteady, "", str(raised.value))) for raised in (native, python)]
    assert words[0] == words[1]
    assert native.value.time == pytest.approx(python.value.time)
