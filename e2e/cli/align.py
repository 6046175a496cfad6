"""Forced alignment: time a known text's words in a recording, or cut both into a training manifest."""

import logging
import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from e2e.audio.recording import find_recordings
from e2e.cli.parser import Parser
from e2e.cli.search_flags import add_model_argument, add_search_flags, open_recognizer
from e2e.cli.transcript_flags import add_output_flags, add_track_flag, is_file
from e2e.cli.transcript_output import open_output
from e2e.formats import DATA_SUFFIXES, SUFFIXES, read_transcript, strip_markup
from e2e.formats.markup import dropped_notice
from e2e.formats.segment import segments_of_recording
from e2e.transcription.forced_alignment import align_text
from e2e.transcription.transcriber import Transcriber
from lm.support.errors import InputError

log = logging.getLogger(__name__)

_LOOKS_LIKE_PATH = re.compile(r"\S*[/\\]\S*")
_TEXT_SUFFIXES = (*SUFFIXES, *DATA_SUFFIXES, ".text", ".md")


def main(argv: Sequence[str]) -> int:
    parser = Parser("align", __doc__)
    add_model_argument(parser)
    parser.add_argument("audio", metavar="AUDIO", help="a file, or - for standard input")
    parser.add_argument("text", metavar="TEXT", help="a transcript in any format, or the words themselves")
    add_track_flag(parser)
    add_output_flags(parser, default="ctm")
    add_search_flags(parser)
    args = parser.parse(argv)
    if Path(args.audio).is_dir():
        raise InputError(f"{args.audio}: is a folder. Name the one recording in which the text is spoken.")
    text = spoken_text(args.text, Path(args.audio).stem) if names_file(args.text) else args.text
    with find_recordings([args.audio], track=args.audio_track) as recordings:
        output = open_output(args, recordings, parser.inputs(args))
        for recording in output.pending:
            output.write(align_text(Transcriber(open_recognizer(args)), recording, text))
        output.finish()
    return 0


def names_file(text: str) -> bool:
    """Whether TEXT is meant as a file. A mistyped file name must not be aligned as if it were words."""
    return bool(is_file(text) or _LOOKS_LIKE_PATH.fullmatch(text) or text.lower().endswith(_TEXT_SUFFIXES))


def spoken_text(path: str, recording: str) -> str:
    """Return the words that a transcript file has for the recording, without markup."""
    dropped: Counter[str] = Counter()
    segments = segments_of_recording(read_transcript(path), recording, path)
    text = "\n".join(strip_markup(segment.text, dropped) for segment in segments)
    if dropped:
        log.warning(dropped_notice(path, dropped))
    return text
