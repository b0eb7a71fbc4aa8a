"""These tests fail when jsonargparse renames or rewords something that nodeflow relies on."""

import math

import pytest
from jsonargparse import ArgumentError, ArgumentParser, _actions, _typehints
from torch import nn

from nodeflow.cli.parser_internals import HelpFormatter, condense_error, keep_in_help, parse_unchecked
from nodeflow.networks import SIR


@pytest.fixture
def parser():
    parser = ArgumentParser(exit_on_error=False, formatter_class=HelpFormatter)
    parser.add_argument("--limit", type=float)
    parser.add_argument("--model.network", type=nn.Module)
    return parser


def test_the_replaced_functions_are_called_and_then_restored(parser):
    before = _typehints.adapt_typehints, _typehints.import_object, _actions.import_object
    assert parse_unchecked(parser, ["--limit=-Infinity"]).limit == -math.inf
    with pytest.raises(ArgumentError):
        parse_unchecked(parser, ["--limit=high"])
    assert (_typehints.adapt_typehints, _typehints.import_object, _actions.import_object) == before


@pytest.mark.parametrize("option", ["--model.network", "--model.network.help"])
def test_a_bug_in_an_imported_module_reaches_the_caller(parser, option, tmp_path, monkeypatch):
    (tmp_path / "buggy_network.py").write_text("1 / 0\n")
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(ZeroDivisionError):
        parse_unchecked(parser, [f"{option}=buggy_network.Network"])


def test_validation_can_be_skipped(parser):
    parser.add_argument("--size", type=int, required=True)
    assert parse_unchecked(parser, []).get("size") is None


def test_the_help_shortens_long_lists_of_classes_and_can_show_one_section(parser):
    keep_in_help(parser, "model.")
    text = " ".join(parser.format_help().split())
    assert "such as:" in text and SIR.__name__ in text and "torch.nn.Linear" not in text
    assert text.count("--limit") == 1  # in the usage line only


@pytest.mark.parametrize(
    ("args", "keys", "fault"),
    [
        (["--limti=1"], [], "There is no option --limti. Did you mean --limit?"),
        (["--limit=0,5"], ["limit"], "0,5 is not a number. Write 0.5, with a decimal point."),
        (
            ["--model.network=torch.nn.ReLU", "--model.network.width=1"],
            ["model", "network", "width"],
            "no such setting.",
        ),
    ],
)
def test_errors_keep_the_wording_that_is_condensed(parser, args, keys, fault):
    with pytest.raises(ArgumentError) as caught:
        parser.parse_args(args)
    assert condense_error(str(caught.value), parser) == (keys, fault)
