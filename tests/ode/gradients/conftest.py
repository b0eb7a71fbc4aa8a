import pytest


@pytest.fixture(autouse=True, params=["cpu", pytest.param("stand-in", marks=pytest.mark.slow)])
def default_device(request):
    """With `-m slow`, every test in this folder also runs on the stand-in device."""
    if request.param == "cpu":
        yield
        return
    if "compiled" in request.node.name or "autocast" in request.node.name:
        pytest.skip("the stand-in has no compiler and no autocast")
    with request.getfixturevalue("stand_in").device:
        yield
