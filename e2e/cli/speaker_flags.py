"""The flags that ask who said what, which ``e2e transcribe`` and ``e2e serve`` share."""

import argparse

from e2e.speakers.model import DEFAULT_MODEL


def add_speaker_flags(parser: argparse.ArgumentParser, with_turns: bool = True) -> None:
    group = parser.add_argument_group("speaker diarization")
    group.add_argument(
        "--speakers",
        type=lambda text: int(text) if text.isdecimal() else text,
        metavar="auto|N|channels",
        help="label who said what: find the number of speakers, or give it, or take each channel for one",
    )
    group.add_argument(
        "--speaker-model",
        metavar="NAME|FILE",
        help=f"an ONNX model of WeSpeaker or 3D-Speaker, or its Hugging Face name (default: {DEFAULT_MODEL})",
    )
    group.add_argument(
        "--voices", metavar="FOLDER", help="name the speakers after a sample of each, such as Ann Lee.wav"
    )
    if with_turns:
        group.add_argument("--turns", metavar="FILE.rttm", help="take the speakers' turns from another tool")
