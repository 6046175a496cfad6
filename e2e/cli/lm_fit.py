"""The command e2e lm fit, which trains a neural language model with the procedure of e2e fit."""

from collections.abc import Sequence

from e2e.training.cli import run_cli
from e2e.training.language import TextData, TextModel


def main(argv: Sequence[str]) -> None:
    run_cli(TextModel, TextData, ["fit", *argv], prog="e2e lm")
