import pytest
import torch

from nodeflow import ODEBlock, odeint, odeint_adjoint, solve
from tests.ode.reference import all_modes, assert_same, gradients, tight

pytestmark = pytest.mark.filterwarnings("ignore:Sparse")

ROWS, COLUMNS = [0, 0, 1, 2], [0, 2, 1, 0]
MATRICES = {
    "coo": lambda values: torch.sparse_coo_tensor([ROWS, COLUMNS], values, (3, 3)),
    "csr": lambda values: torch.sparse_csr_tensor([0, 2, 3, 4], COLUMNS, values, (3, 3)),
}
layouts = pytest.mark.parametrize("layout", MATRICES)


@pytest.fixture(autouse=True)
def default_device():
    """The stand-in device has no sparse tensors."""


def assert_has_the_exponentials_gradient(solved, layout):
    values, z0 = inputs = torch.randn(4, requires_grad=True), torch.randn(3, 2, requires_grad=True)
    dense = torch.zeros(3, 3).index_put((torch.tensor(ROWS), torch.tensor(COLUMNS)), values)
    expected = gradients(torch.linalg.matrix_exp(dense) @ z0, inputs)
    assert_same(gradients(solved(z0, MATRICES[layout](values)), inputs), expected, 1e-4)


@all_modes
@layouts
@pytest.mark.parametrize("product", [torch.sparse.mm, torch.matmul], ids=["sparse.mm", "matmul"])
def test_a_sparse_argument_with_learned_values_gets_its_gradient(mode, layout, product):
    assert_has_the_exponentials_gradient(ODEBlock(lambda t, z, a: product(a, z), tight(mode)), layout)


@layouts
@pytest.mark.parametrize("settings", [{"method": "rodas5p"}, {"per_sample": True}], ids=str)
def test_so_it_does_in_other_kinds_of_step(layout, settings):
    block = ODEBlock(lambda t, z, a: (a @ z.T).T, tight(settings, graph_budget_mb=0))
    assert_has_the_exponentials_gradient(lambda z0, a: block(z0.T, a).T, layout)


@layouts
@pytest.mark.parametrize("function", [odeint, odeint_adjoint])
def test_so_it_does_in_a_closure_of_odeint(layout, function):
    t = torch.tensor([0.0, 1.0])
    assert_has_the_exponentials_gradient(lambda z0, a: function(lambda t, z: a @ z, z0, t)[-1], layout)


@layouts
@pytest.mark.parametrize("mode", [{}, {"graph_budget_mb": 0}, {"gradient": "adjoint"}], ids=str)
@pytest.mark.parametrize("product", [torch.sparse.mm, torch.matmul], ids=["sparse.mm", "matmul"])
def test_a_sparse_leaf_gets_the_kind_of_gradient_that_its_operation_gives(layout, mode, product):
    matrix, z0 = MATRICES[layout](torch.randn(4)).requires_grad_(), torch.randn(3, 2)
    z = solve(lambda t, z, a: product(a, z), z0, [0, 1], tight(mode), (matrix,)).z[-1]
    dense = matrix.detach().to_dense().requires_grad_()
    (expected,) = gradients(torch.linalg.matrix_exp(dense) @ z0, [dense])
    (actual,), (once,) = gradients(z, [matrix]), gradients(product(matrix, z0), [matrix])
    assert actual.layout == once.layout
    assert_same(
        actual.to_dense(), expected if once.layout == torch.strided else expected * (dense != 0), 1e-4
    )
