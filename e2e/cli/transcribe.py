"""Turn recordings of any length into text or subtitles, with word times and confidences."""

import sys
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from e2e.audio.recording import find_recordings
from e2e.cli.parser import Parser
from e2e.cli.search_flags import add_model_argument, add_search_flags, open_recognizer
from e2e.cli.transcript_flags import TranscriptOutput, add_output_flags
from e2e.formats.transcript import Transcript
from e2e.transcription.transcriber import Transcriber
from lm.support.errors import InputError


def main(argv: Sequence[str]) -> int:
    parser = Parser("transcribe", __doc__)
    add_model_argument(parser)
    parser.add_argument("audio", metavar="AUDIO", nargs="+", help="files, folders, or - for standard input")
    parser.add_argument(
        "--each-channel",
        action="store_true",
        help="transcribe each channel by itself, as NAME-A, NAME-B and so on, in place of their mix",
    )
    add_output_flags(parser, default="txt")
    add_search_flags(parser)
    args = parser.parse(argv)
    errors: list[InputError] = []
    with find_recordings(args.audio, args.each_channel) as recordings:
        several = args.each_channel or len(args.audio) > 1 or Path(args.audio[0]).is_dir()
        output = TranscriptOutput(args, recordings, several)
        results = Transcriber(open_recognizer(args)).transcribe_many(recordings)
        output.write(_report_errors(results, errors))
    if errors and len(recordings) > 1:
        raise InputError(f"{len(errors)} of {len(recordings)} recordings could not be read.")
    return 2 if errors else 0


def _report_errors(
    results: Iterable[Transcript | InputError], errors: list[InputError]
) -> Iterator[Transcript]:
    """Yield the transcripts. Each error is printed as it comes, and added to `errors`."""
    for result in results:
        if isinstance(result, InputError):
            print(f"error: {result}", file=sys.stderr)
            errors.append(result)
        else:
            yield result
