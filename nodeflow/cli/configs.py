"""Finding and reading config files."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml

from nodeflow.cli.spelling import did_you_mean

_PACKAGE = Path(__file__).parents[1]
# A wheel holds the configs inside the package, a checkout beside it.
SHIPPED = _PACKAGE / "configs" if (_PACKAGE / "configs").is_dir() else _PACKAGE.parent / "configs"


def shipped_names() -> list[str]:
    return sorted(path.name for path in SHIPPED.glob("*.yaml"))


@dataclass(frozen=True)
class Config:
    """One ``--config``: a file, or settings written inline."""

    settings: dict[str, Any]
    path: Path | None = None

    @classmethod
    def find(cls, name: str) -> "Config":
        """Read ``name`` from the working directory, or else from the shipped configs."""
        if name.lstrip().startswith("{"):
            return cls(_parse(name, name))
        given = Path(name).expanduser()
        for path in (given, Path(f"{given}.yaml"), SHIPPED / given, SHIPPED / f"{given}.yaml"):
            if path.is_file():
                return cls(_parse(path.read_bytes(), str(path)), path)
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
        return hashlib.sha256(self._text().encode()).hexdigest()

    @property
    def argument(self) -> str:
        """The option that gives this config to the parser."""
        return f"--config={self._text()}"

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

    def _text(self) -> str:
        return yaml.safe_dump(self.settings, default_flow_style=True, sort_keys=False, width=float("inf"))


def _parse(text: str | bytes, name: str) -> dict[str, Any]:
    try:
        settings = yaml.safe_load(text)
    except yaml.YAMLError as error:
        raise ValueError(f"{name} is not valid YAML: {error}") from error
    if not isinstance(settings, dict):
        raise ValueError(f"{name} must hold settings under keys such as model:, data: and trainer:.")
    return settings
