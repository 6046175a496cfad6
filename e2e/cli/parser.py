"""The argument parser of all commands. It names the nearest right flag, and guards every output."""

import argparse
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NoReturn

from e2e.outputs.guard import check_output, check_output_folder
from e2e.outputs.kinds import FileKind
from lm.support.atomic import remove_orphans
from lm.support.errors import InputError, did_you_mean

OutputKind = FileKind | Callable[[argparse.Namespace], FileKind | None]
"""The kind of file that a flag names, or a function of the arguments that gives it (None for a folder)."""


class Parser(argparse.ArgumentParser):
    """A parser whose errors are InputErrors, and which checks the outputs before any work is done.

    A flag that names a file to write is added with `add_output`. Any other ``--out`` is a folder. Every
    other argument that names a file counts as an input.
    """

    def __init__(self, command: str, description: str | None) -> None:
        super().__init__(prog=f"e2e {command}", description=description, allow_abbrev=False)
        self.outputs: dict[str, OutputKind | None] = {"out": None}

    def add_output(self, flag: str, kind: OutputKind, **options: Any) -> None:
        """Add a flag that names a file to write. The `options` are those of `add_argument`."""
        self.outputs[self.add_argument(flag, **options).dest] = kind

    def add_overwrite_flag(self) -> None:
        self.add_argument(
            "--overwrite",
            action="store_true",
            help="also replace files in the output folder that were edited, or are not this command's",
        )

    def parse(self, argv: Sequence[str]) -> argparse.Namespace:
        flags = self._option_string_actions
        for argument in argv:
            if argument == "--":
                break
            flag = argument.partition("=")[0]
            if flag.startswith("--") and flag not in flags:
                self.error(f"{flag} is not a flag of this command.{did_you_mean(flag, flags)}")
        arguments = self.parse_args(argv) if "--" in argv else self.parse_intermixed_args(argv)
        self._check_outputs(arguments)
        return arguments

    def inputs(self, arguments: argparse.Namespace) -> Iterator[str | Path]:
        """Yield whatever the arguments may name as a file to read, and the files of the models among them."""
        values = vars(arguments)
        for action in self._actions:
            if action.dest not in self.outputs and not action.choices:
                value = values.get(action.dest)
                names = value if isinstance(value, list) else [value]
                yield from (name for name in names if isinstance(name, str | Path))
        if model := values.get("model") or values.get("tokenizer"):
            from e2e.recognizers.model_files import model_files

            yield from model_files(model, values.get("config"), values)

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}\nSee {self.prog} --help.")

    def _check_outputs(self, arguments: argparse.Namespace) -> None:
        for name, declared in self.outputs.items():
            if not (path := getattr(arguments, name, None)):
                continue
            if kind := declared(arguments) if callable(declared) else declared:
                check_output(path, kind, self.inputs(arguments))
            else:
                check_output_folder(path)
                remove_orphans(Path(path))
            remove_orphans(Path(path).resolve().parent)
