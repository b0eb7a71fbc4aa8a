"""Finding and reading config files."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import yaml

from nodeflow.cli.config_text import Entry, read_settings
from nodeflow.cli.spelling import did_you_mean

_PACKAGE = Path(__file__).parents[1]
# A wheel holds the configs inside the package, a checkout beside it.
SHIPPED = _PACKAGE / "configs" if (_PACKAGE / "configs").is_dir() else _PACKAGE.parent / "configs"
# The digests of the shipped recipes in earlier releases, which those releases' checkpoints store. They are
# not migrated, because they stand for a recipe only while it is the shipped one and not a user's copy.
_EARLIER_DIGESTS = {
    "equations.yaml": ["254045fb2d8579993bd32f280f6de3ccc37738bb74810d122eb86337c12257b3"],
    "hopper_quick.yaml": ["a000b3c923746a232327f0dda7d5d6db3b809792863afe45b43d9ca5437fb716"],
    "lotka_volterra.yaml": ["161e128587fd5b8cb3d2e60ec1828446305c2e0b77ad61b339be0c35d1141533"],
    "three_body.yaml": ["7fc4994c3d9b4b29e6e2f05dba2e78a726014ea4086fd51f17f135488ef8d3a9"],
}


def shipped_names() -> list[str]:
    return sorted(path.name for path in SHIPPED.glob("*.yaml"))


@dataclass(frozen=True)
class Config:
    """One ``--config``: a file, or settings written inline."""

    settings: dict[str, Any]
    entries: Sequence[Entry] = field(default=(), repr=False)
    path: Path | None = None

    @classmethod
    def find(cls, name: str) -> "Config":
        """Read ``name`` from the working directory, or else from the shipped configs."""
        if name.lstrip().startswith("{"):
            return cls(*read_settings(name, name))
        given = Path(name).expanduser()
        for path in (given, Path(f"{given}.yaml"), SHIPPED / given, SHIPPED / f"{given}.yaml"):
            if path.is_file():
                return cls(*read_settings(path.read_bytes(), str(path)), path)
        known = [*(path.name for path in Path.cwd().glob("*.yaml")), *shipped_names()]
        raise FileNotFoundError(
            f"There is no config {name}, in {Path.cwd()} or among the shipped ones, which nodeflow --help "
            f"lists.{did_you_mean(name, known)}"
        )

    @property
    def is_recipe(self) -> bool:
        """A recipe names the task's class; an overlay only changes some settings."""
        return self.get("model", "class_path") is not None

    @property
    def digest(self) -> str:
        return hashlib.sha256(_one_line(self.settings).encode()).hexdigest()

    def is_among(self, digests: Sequence[str]) -> bool:
        """Whether one of the digests is this config's or, if it is shipped, that of an earlier version."""
        shipped = self.path is not None and self.path.resolve().parent == SHIPPED.resolve()
        earlier = _EARLIER_DIGESTS.get(self.path.name, []) if self.path and shipped else []
        return any(digest in digests for digest in (self.digest, *earlier))

    def without(self, *sections: str) -> "Config":
        kept = {key: value for key, value in self.settings.items() if key not in sections}
        return replace(self, settings=kept)

    @property
    def argument(self) -> str:
        """The option that gives this config to the parser."""
        return f"--config={_one_line(_without_empty(self.settings, ('model', 'trainer', 'monitor')))}"

    def get(self, section: str, key: str) -> Any:
        inner = self.settings.get(section)
        return inner.get(key) if isinstance(inner, dict) else self.settings.get(f"{section}.{key}")

    def class_at(self, keys: Sequence[str]) -> str | None:
        """The class that these settings name under ``keys``, such as ``["model", "network"]``."""
        value: Any = self.settings
        for key in keys:
            value = value.get("init_args", value) if isinstance(value, dict) else None
            value = value.get(key) if isinstance(value, dict) else None
        value = value.get("class_path") if isinstance(value, dict) else value
        return value if isinstance(value, str) else None


def _without_empty(value: Any, sections: Sequence[str] = ("init_args",)) -> Any:
    """Drop sections whose lines are all commented out, since the parser would set them to null."""
    if isinstance(value, list):
        return [_without_empty(item) for item in value]
    if not isinstance(value, dict):
        return value
    kept = {key: _without_empty(inner) for key, inner in value.items()}
    return {key: inner for key, inner in kept.items() if inner is not None or key not in sections}


def _one_line(settings: dict[str, Any]) -> str:
    return yaml.safe_dump(settings, default_flow_style=True, sort_keys=False, width=float("inf"))
