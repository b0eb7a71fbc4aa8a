"""Another class starts from its own defaults, under every version of jsonargparse.

Version 4 hands the old class's arguments on where the names match, so that Adam would get SGD's learning
rate, and version 5 does not. A command must mean the same under both.

This is the only use of jsonargparse's private API, and it goes once version 5 is required. The public
`prior_init_args: discard` also drops the arguments of a class that is named again, and only the parser knows
which class is in force.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any
from unittest.mock import patch

import jsonargparse
from jsonargparse import _typehints


@contextmanager
def discarding_old_arguments() -> Iterator[None]:
    if not jsonargparse.__version__.startswith("4."):
        yield
        return
    original = _typehints.discard_prior_init_args

    def discard(parser: Any, before: Any, after: Any, mode: str | None = None) -> None:
        changed = before and before["class_path"] not in (None, after["class_path"])
        original(parser, before, after, mode or ("discard" if changed else None))

    with patch.object(_typehints, "discard_prior_init_args", discard):
        yield
