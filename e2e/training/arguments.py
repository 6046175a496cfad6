"""The parser of training options: LightningCLI's, with recipes by name and errors that suggest a key."""

import inspect
import json
import re
from collections.abc import Mapping, Sequence
from dataclasses import asdict, is_dataclass
from functools import cache
from os import PathLike, fspath
from pathlib import Path
from types import NoneType
from typing import Any, NoReturn, get_args

from pytorch_lightning import LightningDataModule, LightningModule, Trainer
from pytorch_lightning.cli import LightningArgumentParser

from e2e.models.parts import Part
from e2e.recipes import find_recipe
from e2e.runtime import AUTO
from e2e.training import trainer_flags
from e2e.training.run_files import read_recipe
from lm.support.errors import InputError, did_you_mean

DEFAULT_SEED = 0


class RecipeParser(LightningArgumentParser):
    """A parser that raises InputError on bad input, and suggests the nearest known name."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        kwargs["allow_abbrev"] = False
        super().__init__(*args, **kwargs)

    def error(self, message: str, ex: Exception | None = None) -> NoReturn:
        for pattern, known_names in (
            (r"[Uu]nrecognized arguments: (--[\w.-]+)", self._flags),
            (r"does not accept option '(.+?)'", lambda: [flag.removeprefix("--") for flag in self._flags()]),
            (r"Option '(.+?)' is not accepted", _part_arguments),
            (r"dot import path string: (\S+)", lambda: [part.__name__ for part in Part.classes.values()]),
        ):
            if mistyped := re.search(pattern, message):
                message += f".{did_you_mean(mistyped[1], known_names())}"
                break
        raise InputError(
            re.sub(r"required: (fit\.|validate\.|test\.|predict\.)?", "required: --", message)
        ) from ex

    def _flags(self) -> list[str]:
        subcommands = getattr(self, "_subcommands_action", None)
        parsers = [self, *subcommands.choices.values()] if subcommands else [self]
        return [flag for parser in parsers for flag in parser._option_string_actions]


def _part_arguments() -> list[str]:
    """Return the names of the constructor arguments of all encoders and heads."""
    return [name for part in Part.classes.values() for name in inspect.signature(part.__init__).parameters]


def _read_whole_numbers_as_counts(parser: LightningArgumentParser) -> None:
    """Make ``limit_train_batches=1`` one batch, and never 1.0, which is all of them.

    The parser tries a union's types in order. `typing` caches unions, so their order in Lightning's signature
    depends on which libraries were imported first.
    """
    for action in parser._actions:
        if get_args(getattr(action, "_typehint", None)) == (float, int, NoneType):
            action._typehint = int | float | None  # type: ignore[attr-defined]


def add_procedure_arguments(parser: LightningArgumentParser) -> None:
    """Add the options that belong to neither the Trainer, the model nor the data."""
    _read_whole_numbers_as_counts(parser)
    parser.add_argument("--checkpoint_seconds", type=float, default=60.0, help="Seconds between checkpoints.")
    parser.add_argument(
        "--device",
        type=str,
        default=AUTO,
        help="auto, cpu, cuda, cuda:N or mps. auto takes trainer.accelerator, or else CUDA, "
        "then MPS, then the CPU.",
    )
    parser.add_argument(
        "--precision",
        type=str,
        default=AUTO,
        help="auto, float32, bfloat16 or float16. auto takes trainer.precision, or else the fastest "
        "on the device. The weights stay in float32.",
    )
    parser.add_argument(
        "--auto_precision",
        type=bool | None,
        help="With --precision auto: true takes bfloat16 wherever the hardware has it, even for a small "
        "network, and false takes float32.",
    )
    parser.add_argument(
        "--int16_products",
        type=bool | None,
        help="On an x86 CPU in float32, compute large matrix products in int16, about as exactly as TF32. "
        "--precision auto does so where it is faster.",
    )
    parser.add_argument(
        "--schedule",
        type=str | None,
        help="Replay the LR schedule in the schedule.json of a time-limited run, to reproduce its weights.",
    )


@cache
def config_parser(model_class: type[LightningModule], data_class: type[LightningDataModule]) -> RecipeParser:
    """Return a parser with the options of ``e2e fit``, less those that print and exit."""
    parser = RecipeParser(add_help=False, print_config=None)
    parser.add_argument("--config", action="config")
    parser.add_argument("--seed_everything", type=bool | int, default=DEFAULT_SEED)
    parser.add_lightning_class_args(Trainer, "trainer")
    parser.set_defaults({f"trainer.{name}": value for name, value in trainer_flags.DEFAULTS.items()})
    parser.add_lightning_class_args(model_class, "model")
    parser.add_lightning_class_args(data_class, "data")
    add_procedure_arguments(parser)
    parser.add_argument("--overwrite", type=bool, default=False)
    parser.add_argument("--ckpt_path", type=str | None)
    parser.add_argument("--weights_only", type=bool | None)  # accepted, but checkpoints never run code
    return parser


def inline_recipes(argv: Sequence[str]) -> tuple[list[str], list[Path]]:
    """Replace the name after each ``--config`` with the recipe's content. Returns the recipes' files too."""
    files = []
    arguments: list[str] = []
    for argument in argv:
        arguments += argument.split("=", 1) if argument.startswith("--config=") else [argument]
    for position, flag in enumerate(arguments[:-1]):
        if flag in ("-c", "--config"):
            files.append(find_recipe(arguments[position + 1]))
            recipe = read_recipe(files[-1])
            arguments[position + 1] = json.dumps(recipe, default=str, ensure_ascii=False)
    return arguments, files


def option_text(value: Any) -> str:
    """Return a Python value as the parser reads it. Text stays as it is, and the rest becomes JSON."""
    if isinstance(value, PathLike | type):
        value = _plain_data(value)
    return value if isinstance(value, str) else json.dumps(value, default=_plain_data, ensure_ascii=False)


def _plain_data(value: Any) -> Any:
    if isinstance(value, PathLike):
        return fspath(value)
    if isinstance(value, type):
        return f"{value.__module__}.{value.__qualname__}"
    if isinstance(value, Mapping):
        return dict(value)
    if is_dataclass(value) and not isinstance(value, type):
        return asdict(value)
    if hasattr(value, "tolist"):  # NumPy's numbers and arrays
        return value.tolist()
    raise InputError(
        f"A {type(value).__name__} cannot be stored in config.yaml. Give plain data, a class, "
        "or a dict with class_path and init_args."
    )
