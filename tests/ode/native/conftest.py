import pytest


@pytest.fixture(autouse=True)
def without_inductor(without_inductor):
    """What these tests hand on goes to the Python loop, which saves a quarter of a minute each time."""
