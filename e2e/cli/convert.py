"""Convert a transcript from any format that is read to any that is written, and say what that cannot hold."""

import argparse
import logging
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path

from e2e.audio.ids import UniqueIds
from e2e.cli.parser import Parser
from e2e.cli.score import add_format_flag
from e2e.formats.conversion import fitted_to_format, read_transcripts
from e2e.formats.plain_text import write_with_id
from e2e.formats.transcript import Transcript
from e2e.formats.writing import (
    FORMAT_OF_SUFFIX,
    OUTPUT_FORMATS,
    check_suffix,
    output_format,
    transcript_bytes,
)
from e2e.outputs.folder import OutputFolder
from e2e.outputs.kinds import FileKind
from e2e.project.database import database_path
from e2e.project.segments import Status
from e2e.project.store import Project
from lm.support.atomic import atomic_path
from lm.support.errors import InputError, abbreviated_list

log = logging.getLogger(__name__)


def main(argv: Sequence[str]) -> None:
    parser = Parser("convert", __doc__)
    parser.add_argument(
        "transcript", metavar="TRANSCRIPT", type=Path, help="a file, or a project of e2e review"
    )
    parser.add_output(
        "--out",
        _output_kind,
        required=True,
        metavar="PATH",
        help="a file, or with --format a folder whose name ends in /, for a file for each recording",
    )
    parser.add_argument(
        "--format",
        choices=tuple(OUTPUT_FORMATS),
        help="default: the format that the suffix of --out names, or else txt",
    )
    add_format_flag(parser, "--from-format", "rttm")
    parser.add_argument("--tier", metavar="NAME", help="the tiers to read from an ELAN or Praat file")
    parser.add_argument(
        "--audio", metavar="FILE", type=Path, help="the recording, for a manifest or an ELAN file to refer to"
    )
    parser.add_argument(
        "--checked", action="store_true", help="of a project, leave out what nobody has checked"
    )
    parser.add_overwrite_flag()
    args = parser.parse(argv)
    format = _format(args)
    if not args.format:
        check_suffix(Path(args.out))
    ids, transcripts = _read_project(args) if database_path(args.transcript) else _read_file(args, format)
    if len(ids) > 1 and not _is_folder(args) and OUTPUT_FORMATS[format].one_recording_per_file:
        raise InputError(
            f"{args.transcript}: is about {len(ids):,} recordings, and each needs its own {format} "
            f"file. Give --format {format} --out FOLDER/"
        )
    transcripts = fitted_to_format(transcripts, format, args.transcript)
    if _is_folder(args):
        folder = OutputFolder(args.out, overwrite=args.overwrite, inputs=parser.inputs(args))
        _write_folder(ids, transcripts, format, folder)
    else:
        with atomic_path(args.out) as temporary, temporary.open("wb") as file:
            file.writelines(_content(each, format, is_one_of_several=len(ids) > 1) for each in transcripts)


def _read_file(args: argparse.Namespace, format: str) -> tuple[list[str], Iterable[Transcript]]:
    """Return the ids of a file's recordings, and their transcripts."""
    if args.checked:
        raise InputError(f"--checked is for a project of e2e review, and {args.transcript} is not one.")
    transcripts = read_transcripts(args.transcript, args.from_format, args.tier)
    if args.audio:
        transcripts = [_with_audio(transcripts, args.audio)]
    if format == "manifest" and not all(transcript.audio_path for transcript in transcripts):
        raise InputError("A manifest names its audio file. Add --audio FILE.")
    return [transcript.id for transcript in transcripts], transcripts


def _read_project(args: argparse.Namespace) -> tuple[list[str], Iterable[Transcript]]:
    """Return the names of a project's recordings, and their transcripts, which are read one by one."""
    if args.audio or args.tier or args.from_format:
        raise InputError(
            f"{args.transcript}: is a project, so --audio, --tier and --from-format do not apply."
        )
    project = Project(args.transcript)
    recordings = project.recordings()
    with project.reading() as connection:
        counts = Counter(
            dict(connection.execute("SELECT status, count(*) FROM segments GROUP BY 1").fetchall())
        )
    if not (counts[Status.CHECKED] or (counts[Status.UNCHECKED] and not args.checked)):
        raise InputError(f"{args.transcript}: has no {'checked ' if args.checked else ''}text yet.")
    if counts[Status.UNCHECKED] and not args.checked:
        log.info(
            f"{counts[Status.UNCHECKED]:,} of the {counts.total():,} segments have not been checked. "
            "--checked leaves them out."
        )
    if unfinished := [each.name for each in recordings if not each.is_drafted]:
        log.warning(f"These have not been drafted to their end: {abbreviated_list(unfinished)}.")
    return [each.name for each in recordings], (project.transcript(each, args.checked) for each in recordings)


def _format(args: argparse.Namespace) -> str:
    return args.format or FORMAT_OF_SUFFIX.get(Path(args.out).suffix.lower(), "txt")


def _is_folder(args: argparse.Namespace) -> bool:
    return bool(args.format) and (args.out.endswith(("/", "\\")) or Path(args.out).is_dir())


def _output_kind(args: argparse.Namespace) -> FileKind | None:
    return None if _is_folder(args) else output_format(_format(args)).kind


def _with_audio(transcripts: Sequence[Transcript], audio: Path) -> Transcript:
    if not audio.is_file():
        raise InputError(f"{audio}: no such file.")
    if len(transcripts) > 1:
        raise InputError(f"--audio names one recording, but the transcript is about {len(transcripts):,}.")
    return replace(transcripts[0], audio_path=str(audio.absolute()))


def _content(transcript: Transcript, format: str, is_one_of_several: bool) -> bytes:
    if format == "txt" and is_one_of_several:
        return "".join(f"{line}\n" for line in write_with_id(transcript)).encode()
    return transcript_bytes(transcript, format)


def _write_folder(
    ids: Sequence[str], transcripts: Iterable[Transcript], format: str, folder: OutputFolder
) -> None:
    suffix = OUTPUT_FORMATS[format].file_suffix
    # An id comes from the file's content, and must not lead out of the folder.
    unique = UniqueIds()
    names = [unique.claim(re.sub(r"[/\\:\0]|^\.", "_", id_)) + suffix for id_ in ids]
    folder.check(names)
    for name, transcript in zip(names, transcripts, strict=True):
        folder.write(name, transcript_bytes(transcript, format))
