"""What has been released keeps working: `released_interface.yaml` may grow, but never shrink."""

import importlib
import inspect
import pkgutil
from pathlib import Path

import pytest
import yaml

import nodeflow
from nodeflow.cli.configs import shipped_names
from nodeflow.studies.command import STUDIES

RELEASED = yaml.safe_load((Path(__file__).parent / "released_interface.yaml").read_text(encoding="utf-8"))


def arguments(function):
    """The arguments in order, as a caller sees them: `name`, `name=` with a default, `*` before keywords."""
    if isinstance(function, type) and issubclass(function, Exception):
        return []
    words = []
    for name, parameter in inspect.signature(function).parameters.items():
        if parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD):
            words.append("*" if parameter.kind == parameter.VAR_POSITIONAL else "**")
            continue
        if parameter.kind == parameter.KEYWORD_ONLY and "*" not in words:
            words.append("*")
        words.append(name + "=" * (parameter.default is not parameter.empty))
    return words


def assert_takes_every_old_call(function, released):
    old, new = released.split(), arguments(function)
    positional = [word.rstrip("=") for word in old[: old.index("*") if "*" in old else None] if word != "**"]
    assert [word.rstrip("=") for word in new[: len(positional)]] == positional
    assert [word for word in old if word not in new and f"{word}=" not in new] == []
    assert [word for word in new if word.isidentifier() and word not in old] == []


@pytest.mark.parametrize("name", RELEASED["names"])
def test_a_released_name_takes_its_arguments(name):
    assert_takes_every_old_call(pkgutil.resolve_name(name), RELEASED["names"][name])


@pytest.mark.parametrize("name", RELEASED["studies"])
def test_a_released_study_takes_its_options(name):
    assert_takes_every_old_call(STUDIES[name], RELEASED["studies"][name])


def test_the_list_has_every_config_study_and_public_name():
    found = pkgutil.walk_packages(nodeflow.__path__, "nodeflow.")
    modules = [nodeflow, *(importlib.import_module(m.name) for m in found if not m.name.endswith("__main__"))]
    public = {getattr(module, name) for module in modules for name in getattr(module, "__all__", ())}
    assert public <= set(map(pkgutil.resolve_name, RELEASED["names"]))
    assert (sorted(RELEASED["configs"]), set(RELEASED["studies"])) == (shipped_names(), set(STUDIES))
