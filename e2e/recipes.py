"""The YAML recipes that ship with the package, found by name (``an4/hybrid``)."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from lm.support.errors import InputError, nearest

_PACKAGE = Path(__file__).parent
# The wheel holds the recipes inside the package; a checkout holds them beside it.
_FOLDER = _PACKAGE / "configs" if (_PACKAGE / "configs").is_dir() else _PACKAGE.parent / "configs"


def recipe_names() -> list[str]:
    return sorted(path.relative_to(_FOLDER).with_suffix("").as_posix() for path in _FOLDER.rglob("*.yaml"))


def find_recipe(name: str | Path) -> Path:
    """The file `name`, or else the shipped recipe of that name."""
    for path in (Path(name), _FOLDER / f"{name}.yaml", _FOLDER / name):
        if path.is_file():
            return path
    names = recipe_names()
    raise InputError(
        f"{name}: no such file or recipe.{nearest(str(name), names)} Shipped recipes: {', '.join(names)}."
    )


def flattened(config: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Each leaf of nested settings, under its dotted name."""
    for name, value in config.items():
        if isinstance(value, dict):
            yield from flattened(value, f"{prefix}{name}.")
        else:
            yield prefix + name, value
