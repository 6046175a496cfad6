"""Keyword spotting: find words and phrases in recordings of any length. Prints JSON Lines of hits."""

import json
import sys
from collections.abc import Sequence
from pathlib import Path

from e2e.cli.parser import Parser
from e2e.cli.search_flags import add_model_argument, add_search_flags, open_recognizer
from e2e.cli.transcript_flags import add_track_flag
from lm.support.errors import InputError
from lm.support.textfile import numbered_lines


def main(argv: Sequence[str]) -> int:
    parser = Parser("spot", __doc__)
    add_model_argument(parser)
    parser.add_argument("audio", metavar="AUDIO", nargs="+", help="files, folders, or - for standard input")
    parser.add_argument(
        "--keyword",
        action="append",
        default=[],
        metavar="PHRASE",
        help="a word or phrase to find; may be repeated",
    )
    parser.add_argument("--keywords", metavar="FILE", help="a text file with one keyword on each line")
    parser.add_argument(
        "--example",
        action="append",
        default=[],
        metavar="[NAME=]AUDIO",
        help="query by example, for a DTW model: a clip in which a keyword is said; may be repeated",
    )
    parser.add_argument(
        "--threshold",
        type=float,
        default=0.5,
        metavar="X",
        help="the lowest confidence of a hit, from 0 to 1 (default: 0.5)",
    )
    parser.add_argument(
        "--each-channel", action="store_true", help="search each channel separately instead of their downmix"
    )
    add_track_flag(parser)
    add_search_flags(parser)
    args = parser.parse(argv)
    listed = [line.strip() for _, line in numbered_lines(args.keywords)] if args.keywords else []
    keywords = [*args.keyword, *filter(None, listed)]
    if not keywords and not args.example:
        parser.error(f"{args.keywords}: is empty." if args.keywords else "Give a --keyword to search for.")

    from e2e.audio.recording import find_recordings
    from e2e.formats.json_formats import word_as_json
    from e2e.keywords import KeywordSearch

    status = 0
    with find_recordings(args.audio, args.each_channel, args.audio_track) as recordings:
        search = KeywordSearch(
            open_recognizer(args), keywords, map(_parse_example, args.example), args.threshold
        )
        for recording in recordings:
            try:
                hits = search.find(recording)
            except InputError as error:
                print(f"error: {error}", file=sys.stderr)
                status = 2
                continue
            for hit in hits:
                row = word_as_json(hit)
                row = {"id": recording.id, "keyword": row.pop("text"), **row}
                print(json.dumps(row, ensure_ascii=False), flush=True)
    return status


def _parse_example(argument: str) -> tuple[str, str]:
    """Return the keyword and the path of ``[NAME=]AUDIO``. Without a name, the keyword is the file's stem."""
    name, _, path = argument.partition("=")
    return (name, path) if name and path and not Path(argument).exists() else (Path(argument).stem, argument)
