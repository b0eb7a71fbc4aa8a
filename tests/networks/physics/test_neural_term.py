import torch

from nodeflow import Solver
from nodeflow.networks import WithNeuralTerm
from tests.equations import Spring


def test_the_law_keeps_its_solver_and_its_way_of_guessing():
    law, seen = Spring(), []
    law.solver = Solver("rk23", rtol=1e-9)
    law.guess_parameters = lambda times, values: seen.append(values)
    hybrid = WithNeuralTerm(law, state_scale=[1.0, 1.0])
    hybrid.guess_parameters(None, "values")
    assert (hybrid.solver, seen) == (law.solver, ["values"])


def test_stored_weights_bring_the_scale_that_they_were_fitted_at():
    fitted, other = (WithNeuralTerm(Spring(), state_scale=[size, size]) for size in (1.0, 50.0))
    torch.nn.init.normal_(fitted.net[-1].weight)
    other.load_state_dict(fitted.state_dict())
    torch.testing.assert_close(other.term(torch.ones(2)), fitted.term(torch.ones(2)))
