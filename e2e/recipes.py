"""The YAML recipes that ship with the package, found by name (``an4/hybrid``)."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from lm.support.errors import InputError, did_you_mean

_PACKAGE = Path(__file__).parent
# The wheel holds the recipes inside the package; a checkout holds them beside it.
_RECIPE_FOLDER = _PACKAGE / "configs" if (_PACKAGE / "configs").is_dir() else _PACKAGE.parent / "configs"


def recipe_names() -> list[str]:
    """Return the names of all shipped recipes."""
    return sorted(
        path.relative_to(_RECIPE_FOLDER).with_suffix("").as_posix() for path in _RECIPE_FOLDER.rglob("*.yaml")
    )


def find_recipe(name: str | Path) -> Path:
    """Return the file `name` if it exists, or else the shipped recipe of that name."""
    for path in (Path(name), _RECIPE_FOLDER / f"{name}.yaml", _RECIPE_FOLDER / name):
        if path.is_file():
            return path
    names = recipe_names()
    raise InputError(
        f"{name}: no such file or recipe.{did_you_mean(str(name), names)} Shipped recipes: "
        f"{', '.join(names)}."
    )


def flattened(config: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Yield each leaf of nested settings with its dotted key, such as ``model.optimization.lr``."""
    for name, value in config.items():
        if isinstance(value, dict):
            yield from flattened(value, f"{prefix}{name}.")
        else:
            yield prefix + name, value
