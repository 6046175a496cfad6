"""An argument parser whose errors are InputErrors that name the nearest right flag."""

import argparse
from collections.abc import Sequence
from typing import NoReturn

from lm.support.atomic import check_writable
from lm.support.errors import InputError, did_you_mean


class Parser(argparse.ArgumentParser):
    def __init__(self, command: str, description: str | None) -> None:
        super().__init__(prog=f"e2e {command}", description=description, allow_abbrev=False)

    def parse(self, argv: Sequence[str]) -> argparse.Namespace:
        """Parse the arguments, and refuse an ``--out`` that cannot be written before any work is done."""
        flags = self._option_string_actions
        for argument in argv:
            if argument == "--":
                break
            flag = argument.partition("=")[0]
            if flag.startswith("--") and flag not in flags:
                self.error(f"{flag} is not a flag of this command.{did_you_mean(flag, flags)}")
        arguments = self.parse_args(argv) if "--" in argv else self.parse_intermixed_args(argv)
        if out := getattr(arguments, "out", None):
            check_writable(out)
        return arguments

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}\nSee {self.prog} --help.")
