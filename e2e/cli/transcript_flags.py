"""The output flags that transcribe and align share, and the writing that they ask for."""

import argparse
import os
import sys
from collections.abc import Iterable, Sequence
from itertools import chain
from pathlib import Path

from e2e.audio.recording import Recording
from e2e.transcription.formats import FORMATS, SUBTITLES, Formatter
from e2e.transcription.transcript import Transcript
from lm.support.atomic import write_lines
from lm.support.errors import InputError


def add_output_flags(parser: argparse.ArgumentParser, default: str) -> None:
    group = parser.add_argument_group("output")
    group.add_argument("--format", choices=FORMATS, default=default, help=f"default: {default}")
    group.add_argument(
        "--min-confidence",
        type=float,
        metavar="X",
        help="with json or manifest: write a manifest of the segments whose mean confidence is at least X",
    )
    group.add_argument(
        "--out",
        type=Path,
        metavar="PATH",
        help="a file in place of standard output; for the subtitles of several recordings, a folder",
    )


class Output:
    """Checks the flags at once, so that nothing is refused after an hour of decoding."""

    def __init__(self, args: argparse.Namespace, recordings: Sequence[Recording], several: bool) -> None:
        self._out: Path | None = args.out
        self._formatter = Formatter(_format(args), several, args.min_confidence or 0.0)
        self._to_folder = args.format in SUBTITLES and (several or bool(args.out and args.out.is_dir()))
        if self._formatter.format == "manifest" and any(r.path is None for r in recordings):
            raise InputError(
                "A manifest names its audio files, and a pipe has no name. Save the audio first."
            )
        if args.out is None:
            if self._to_folder and len(recordings) > 1:
                raise InputError(f"Each recording needs its own {args.format} file. Add --out FOLDER.")
        elif args.out.exists():
            if args.out.is_dir() != self._to_folder:
                raise InputError(f"--out {args.out}: must be a {'folder' if self._to_folder else 'file'}.")
            named = [args.model, args.config, args.lm, vars(args).get("text"), *(r.path for r in recordings)]
            if any(name and is_file(name) and args.out.samefile(name) for name in named):
                raise InputError(f"--out {args.out}: is one of the inputs. Name another file.")

    def write(self, transcripts: Iterable[Transcript]) -> None:
        if self._out is None:
            for transcript in transcripts:
                sys.stdout.writelines(line + "\n" for line in self._formatter.lines(transcript))
                sys.stdout.flush()
        elif self._to_folder:
            for transcript in transcripts:
                path = self._out / f"{transcript.recording.id}.{self._formatter.format}"
                write_lines(path, self._formatter.lines(transcript))
        else:
            # If no recording can be read, an earlier file stays as it is.
            rest = iter(transcripts)
            if first := next(rest, None):
                write_lines(self._out, chain.from_iterable(map(self._formatter.lines, chain([first], rest))))


def _format(args: argparse.Namespace) -> str:
    if args.min_confidence is None:
        return args.format
    if not 0 <= args.min_confidence <= 1:
        raise InputError(f"--min-confidence must be a number from 0 to 1, not {args.min_confidence}.")
    if args.format not in ("json", "manifest"):
        raise InputError("--min-confidence selects the rows of a manifest. Add --format json.")
    return "manifest"


def is_file(name: str | Path) -> bool:
    """Unlike `Path.is_file`, this takes a sentence that is too long to be a name."""
    return os.path.isfile(name)  # noqa: PTH113
