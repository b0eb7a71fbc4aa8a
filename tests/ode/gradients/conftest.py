import pytest


@pytest.fixture(autouse=True, params=["cpu", pytest.param("stand-in", marks=pytest.mark.slow)])
def default_device(request):
    """With `-m slow`, every test in this folder also runs on the stand-in device."""
    if request.param == "cpu":
        yield
        return
    with request.getfixturevalue("stand_in").device:
        yield


def pytest_collection_modifyitems(items):
    """The stand-in has no compiler and no autocast, so those tests get no case on it."""
    items[:] = [item for item in items if not (_is_on_stand_in(item) and _needs_the_cpu(item))]


def _is_on_stand_in(item):
    return hasattr(item, "callspec") and item.callspec.params.get("default_device") == "stand-in"


def _needs_the_cpu(item):
    return "compiled" in item.name or "autocast" in item.name
