"""The output flags that ``e2e transcribe`` and ``e2e align`` share, and what they select."""

import argparse
import os
from pathlib import Path

from e2e.cli.parser import Parser
from e2e.formats.writing import FORMAT_OF_SUFFIX, OUTPUT_FORMATS, check_suffix, output_format
from e2e.outputs.kinds import FileKind
from lm.support.errors import InputError


def add_output_flags(parser: Parser, default: str) -> None:
    """Add the flags. `default` is the format that is written if neither of them selects one."""
    parser.add_argument(
        "--format",
        choices=tuple(OUTPUT_FORMATS),
        help=f"default: the format that the suffix of --out names, or else {default}",
    )
    parser.add_argument(
        "--min-confidence",
        type=float,
        metavar="X",
        help="with json or manifest: write a manifest of the segments whose mean confidence is at least X",
    )
    parser.add_output(
        "--out",
        _output_kind,
        metavar="PATH",
        help="a file in place of standard output, or with --format a folder, for a file for each recording",
    )
    parser.add_overwrite_flag()
    parser.set_defaults(default_format=default)


def add_track_flag(parser: Parser) -> None:
    parser.add_argument(
        "--audio-track",
        type=int,
        metavar="N",
        help="the sound track of a video, counted from 0 (default: the one that a player would choose)",
    )


def selected_format(args: argparse.Namespace) -> str:
    by_suffix = FORMAT_OF_SUFFIX.get(Path(args.out).suffix.lower()) if args.out else None
    if by_suffix == "txt":  # any format may be kept in a .txt file, such as the CTM of `e2e align`
        by_suffix = None
    format = args.format or by_suffix or args.default_format
    if args.min_confidence is None:
        return format
    if not 0 <= args.min_confidence <= 1:
        raise InputError(f"--min-confidence must be a number from 0 to 1, not {args.min_confidence}.")
    if format not in ("json", "manifest"):
        raise InputError("--min-confidence selects the rows of a manifest. Add --format json.")
    return "manifest"


def names_several(args: argparse.Namespace) -> bool:
    """Whether the arguments could stand for several recordings. The output's form depends on this alone."""
    if not isinstance(args.audio, list):
        return False
    return args.each_channel or len(args.audio) > 1 or Path(args.audio[0]).is_dir()


def writes_to_folder(args: argparse.Namespace) -> bool:
    """Whether ``--out`` is a folder, which gets a file for each recording."""
    if not args.out:
        return False
    format = selected_format(args)
    needs_own_file = OUTPUT_FORMATS[format].one_recording_per_file
    if Path(args.out).is_dir():
        return needs_own_file or args.format is not None
    if args.out.endswith(("/", os.sep)):
        return True
    # An --out whose suffix has selected the format is meant as a file.
    prefers_own_file = format == "md" and not Path(args.out).suffix
    return bool(args.format) and names_several(args) and (needs_own_file or prefers_own_file)


def _output_kind(args: argparse.Namespace) -> FileKind | None:
    return None if writes_to_folder(args) else output_format(selected_format(args)).kind


def check_output_flags(args: argparse.Namespace, recordings: int) -> None:
    """Raise InputError if the transcripts of so many recordings cannot be written as the flags say."""
    name = selected_format(args)
    format = output_format(name)
    if writes_to_folder(args):
        return
    if format.one_recording_per_file and recordings > 1:
        advice = "Add --out FOLDER" if args.format else f"Give --format {name} --out FOLDER"
        raise InputError(f"Each recording needs its own {name} file. {advice}.")
    if format.lines is None and not args.out:
        raise InputError(f"A {name} file is not text, so it cannot be printed. Add --out FILE.")
    if args.out and not args.format:
        check_suffix(Path(args.out))


def is_file(name: str | Path) -> bool:
    """Return whether `name` is a file. Unlike `Path.is_file`, this takes a text too long to be a name."""
    return os.path.isfile(name)  # noqa: PTH113
