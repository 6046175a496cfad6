"""The output flags that ``e2e transcribe`` and ``e2e align`` share, and the writing that they ask for."""

import argparse
import os
import sys
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain
from pathlib import Path

from e2e.audio.recording import Recording
from e2e.formats.json_formats import write_manifest
from e2e.formats.plain_text import write_with_id
from e2e.formats.transcript import Transcript
from e2e.formats.writing import FORMAT_OF_SUFFIX, OUTPUT_FORMATS, transcript_lines
from lm.support.atomic import write_lines
from lm.support.errors import InputError


def add_output_flags(parser: argparse.ArgumentParser, default: str) -> None:
    """Add the flags. `default` is the format that is written if neither of them selects one."""
    group = parser.add_argument_group("output")
    group.add_argument(
        "--format",
        choices=tuple(OUTPUT_FORMATS),
        help=f"default: the format that the suffix of --out names, or else {default}",
    )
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
    parser.set_defaults(default_format=default)


class TranscriptOutput:
    """Writes transcripts where the flags say. It checks them at once, not after an hour of decoding.

    `several` says whether the arguments could stand for several recordings, as a folder does. The output
    then has the same form however many it holds.
    """

    def __init__(self, args: argparse.Namespace, recordings: Sequence[Recording], several: bool) -> None:
        self._out: Path | None = args.out
        self._format = _selected_format(args)
        self._with_ids = several
        self._min_confidence = args.min_confidence or 0.0
        needs_own_file = OUTPUT_FORMATS[self._format].one_recording_per_file
        is_folder = self._out is not None and self._out.is_dir()
        # An --out whose suffix has selected the format is meant as a file.
        self._to_folder = needs_own_file and (is_folder or (several and args.format is not None))

        if self._format == "manifest" and any(recording.path is None for recording in recordings):
            raise InputError(
                "A manifest names its audio files, and a pipe has no name. Save the audio first."
            )
        if needs_own_file and len(recordings) > 1 and not (self._out and self._to_folder):
            advice = "Add --out FOLDER" if args.format else f"Give --format {self._format} --out FOLDER"
            raise InputError(f"Each recording needs its own {self._format} file. {advice}.")
        if self._out is not None and self._out.exists():
            if is_folder != self._to_folder:
                raise InputError(f"--out {self._out}: must be a {'folder' if self._to_folder else 'file'}.")
            inputs = [args.model, args.config, args.lm, vars(args).get("text"), *(r.path for r in recordings)]
            if any(name and is_file(name) and self._out.samefile(name) for name in inputs):
                raise InputError(f"--out {self._out}: is one of the inputs. Name another file.")

    def write(self, transcripts: Iterable[Transcript]) -> None:
        if self._out is None:
            for transcript in transcripts:
                sys.stdout.writelines(line + "\n" for line in self._lines(transcript))
                sys.stdout.flush()
        elif self._to_folder:
            for transcript in transcripts:
                transcript.save(self._out / f"{transcript.id}.{self._format}", self._format)
        else:
            # If no recording can be read, an earlier file stays as it is.
            rest = iter(transcripts)
            if first := next(rest, None):
                write_lines(self._out, chain.from_iterable(map(self._lines, chain([first], rest))))

    def _lines(self, transcript: Transcript) -> Iterator[str]:
        if self._format == "manifest":
            return write_manifest(transcript, self._min_confidence)
        if self._format == "txt" and self._with_ids:
            return write_with_id(transcript)
        return transcript_lines(transcript, self._format)


def _selected_format(args: argparse.Namespace) -> str:
    by_suffix = FORMAT_OF_SUFFIX.get(args.out.suffix.lower()) if args.out else None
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


def is_file(name: str | Path) -> bool:
    """Return whether `name` is a file. Unlike `Path.is_file`, this takes a text too long to be a name."""
    return os.path.isfile(name)  # noqa: PTH113
