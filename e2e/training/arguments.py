"""What LightningCLI's parser lacks: recipes by name, and short errors that name the nearest right key."""

import inspect
import json
import re
from collections.abc import Sequence
from typing import Any, NoReturn

from pytorch_lightning.cli import LightningArgumentParser

from e2e.data.yamlfile import read_yaml
from e2e.models.parts import Part
from e2e.recipes import find_recipe
from lm.support.errors import InputError, nearest


def with_recipes(argv: Sequence[str]) -> list[str]:
    """Replace the name after each ``--config`` with the recipe's content, read as all users' YAML is."""
    arguments = [
        part
        for argument in argv
        for part in (argument.split("=", 1) if argument.startswith("--config=") else [argument])
    ]
    for position, flag in enumerate(arguments[:-1]):
        if flag in ("-c", "--config"):
            arguments[position + 1] = json.dumps(
                read_yaml(find_recipe(arguments[position + 1])), default=str, ensure_ascii=False
            )
    return arguments


class RecipeParser(LightningArgumentParser):
    def __init__(self, *args: Any, **kwargs: Any) -> None:
        kwargs["allow_abbrev"] = False
        super().__init__(*args, **kwargs)

    def error(self, message: str, ex: Exception | None = None) -> NoReturn:
        for pattern, known in (
            (r"[Uu]nrecognized arguments: (--[\w.-]+)", self._flags),
            (r"does not accept option '(.+?)'", lambda: [flag.removeprefix("--") for flag in self._flags()]),
            (r"Option '(.+?)' is not accepted", _part_arguments),
            (r"dot import path string: (\S+)", lambda: [part.__name__ for part in Part.classes.values()]),
        ):
            if mistyped := re.search(pattern, message):
                message += f".{nearest(mistyped[1], known())}"
                break
        raise InputError(re.sub(r"required: \w+\.(?=\w+\.)", "required: --", message)) from ex

    def _flags(self) -> list[str]:
        commands = getattr(self, "_subcommands_action", None)
        parsers = [self, *commands.choices.values()] if commands else [self]
        return [flag for parser in parsers for flag in parser._option_string_actions]


def _part_arguments() -> list[str]:
    return [name for part in Part.classes.values() for name in inspect.signature(part.__init__).parameters]
