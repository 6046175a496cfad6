"""The commands e2e fit, validate, test and predict, which are the subcommands of one LightningCLI."""

from e2e.training.cli import run_cli
from e2e.training.speech import SpeechModel
from e2e.training.speech_data import SpeechData


def main(argv: list[str]) -> None:
    run_cli(SpeechModel, SpeechData, argv)
