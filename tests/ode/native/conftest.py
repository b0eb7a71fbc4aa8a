import pytest


@pytest.fixture(autouse=True)
def without_inductor(without_inductor):
    """Send refused solves to the Python loop and not to Inductor, which saves about 15 seconds each."""
