"""Recognise live, and print partial and final results as JSON Lines."""

import json
import signal
import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path

from e2e.audio import sources
from e2e.audio.reading import check_rate
from e2e.audio.recording import STANDARD_INPUT
from e2e.cli.parser import Parser
from e2e.cli.search_flags import add_model_argument, add_search_flags, open_recognizer
from e2e.transcription.stream import Result

_DEFAULT_PCM_RATE_HZ = 16000


def main(argv: Sequence[str]) -> None:
    parser = Parser("stream", __doc__)
    add_model_argument(parser)
    parser.add_argument(
        "audio",
        metavar="AUDIO",
        nargs="?",
        help="a file, or - for 16-bit mono PCM or WAV on standard input; by default the microphone",
    )
    parser.add_argument(
        "--rate",
        type=int,
        metavar="HZ",
        help=f"the sample rate of the microphone, or of raw PCM (default: {_DEFAULT_PCM_RATE_HZ})",
    )
    add_search_flags(parser)
    args = parser.parse(argv)
    if args.rate is not None:
        check_rate("--rate", args.rate)
    recognizer = open_recognizer(args)
    stream = None  # opened with the first block, whose sample rate it needs
    with ExitStack() as files:
        if args.audio is None:
            blocks = sources.from_microphone(args.rate)
        elif args.audio == STANDARD_INPUT or Path(args.audio).is_fifo():
            pipe = (
                sys.stdin.buffer
                if args.audio == STANDARD_INPUT
                else files.enter_context(Path(args.audio).open("rb"))
            )
            blocks = sources.from_pipe(pipe, args.rate or _DEFAULT_PCM_RATE_HZ)
        else:
            blocks = sources.from_file(Path(args.audio), recognizer.sample_rate)
        try:
            for samples, rate in blocks:
                with _deferring_interrupts():
                    stream = stream or recognizer.stream(rate)
                    _print(stream.feed(samples))
        finally:  # whatever has ended the audio, the words so far are printed
            _print(stream.finish() if stream else [])


def _print(results: Iterable[Result]) -> None:
    for result in results:
        print(json.dumps(result.as_json(), ensure_ascii=False), flush=True)


@contextmanager
def _deferring_interrupts() -> Iterator[None]:
    """Delay Ctrl-C until the block ends, so that the search stops between chunks and can be finished."""
    caught: list[int] = []
    previous_handler = signal.signal(signal.SIGINT, lambda number, _: caught.append(number))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, previous_handler)
    if caught:
        raise KeyboardInterrupt
