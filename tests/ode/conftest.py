import pytest
import torch


@pytest.fixture(autouse=True)
def float64():
    torch.set_default_dtype(torch.float64)
    yield
    torch.set_default_dtype(torch.float32)


@pytest.fixture(autouse=True)
def only_the_named_engine(request):
    """What the engine in a test's id hands on goes to the Python loop."""
    for engine, other in (("native", "inductor"), ("inductor", "native")):
        if f"compiled-{engine}" in request.node.name:
            request.getfixturevalue(f"without_{other}")
