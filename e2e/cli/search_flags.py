"""The search flags that evaluate, tune, transcribe and align share."""

import argparse
from dataclasses import fields
from typing import TYPE_CHECKING, Any

import e2e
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
        "--config", metavar="TUNED.yaml", help="settings from e2e tune; a typed flag beats them"
    )
    for setting in fields(SearchSettings):
        kind = setting.metadata["kind"]
        options: dict[str, Any]
        if kind is bool:
            options = {"action": argparse.BooleanOptionalAction}
        elif kind is tuple:
            options = {"action": "append", "metavar": "PHRASE"}
        elif kind is str:
            options = {"choices": allowed_values(setting)}
        else:
            options = {"type": kind, "metavar": {int: "N", float: "X"}.get(kind, "FILE")}
        group.add_argument("--" + setting.name.replace("_", "-"), help=setting.metadata["help"], **options)


def open_recognizer(args: argparse.Namespace) -> "Recognizer":
    """The model in `args.model`, set up as the search flags say."""
    typed = {setting.name: getattr(args, setting.name) for setting in fields(SearchSettings)}
    return e2e.load(
        args.model, args.config, **{name: value for name, value in typed.items() if value is not None}
    )
