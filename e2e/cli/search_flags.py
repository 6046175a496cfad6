"""The MODEL argument and the search flags, which every command that recognises shares."""

import argparse
import os
from dataclasses import fields
from typing import TYPE_CHECKING, Any

import e2e
from e2e.search.hotword_list import looks_like_file, not_a_phrase
from e2e.search.settings import SearchSettings, allowed_values

if TYPE_CHECKING:
    from e2e.recognizers.base import Recognizer


def add_model_argument(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "model",
        metavar="MODEL",
        help="a model.e2e, a run, an export, or a Hugging Face name or folder, such as openai/whisper-base",
    )


def add_search_flags(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("search")
    group.add_argument(
        "--config", metavar="TUNED.yaml", help="settings from e2e tune; a flag that is given overrides them"
    )
    for setting in fields(SearchSettings):
        kind = setting.metadata["kind"]
        options: dict[str, Any]
        if kind is bool:
            options = {"action": argparse.BooleanOptionalAction}
        elif kind is tuple:
            options = {"action": "append", "metavar": "PHRASE"}
        elif setting.name == "prompt":
            options = {"metavar": "TEXT"}
        elif kind is str:
            options = {"choices": allowed_values(setting)}
        else:
            options = {"type": kind, "metavar": {int: "N", float: "X"}.get(kind, "FILE")}
        group.add_argument("--" + setting.name.replace("_", "-"), help=setting.metadata["help"], **options)


def typed_settings(args: argparse.Namespace) -> dict[str, Any]:
    """Return the search settings that were given as flags, by their names in Python."""
    values = {setting.name: getattr(args, setting.name) for setting in fields(SearchSettings)}
    for phrase in values["hotwords"] or ():
        if looks_like_file(phrase) or os.path.isfile(phrase):  # noqa: PTH113, as Path raises for a long phrase
            raise not_a_phrase(phrase)
    return {name: value for name, value in values.items() if value is not None}


def open_recognizer(args: argparse.Namespace) -> "Recognizer":
    """Load the model in `args.model`, set up as the search flags say."""
    from e2e.recognizers.loading import announced

    return announced(e2e.load(args.model, args.config, **typed_settings(args)))
