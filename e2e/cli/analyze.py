"""Measure the pitch, intensity, formants, speaking rate and pauses of a recording, and of each word."""

import argparse
import logging
import math
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

import e2e
from e2e.audio.decoders import open_decoder
from e2e.audio.reading import resample_blocks, stream_audio
from e2e.audio.recording import open_recording
from e2e.cli.align import names_file, spoken_text
from e2e.cli.parser import Parser
from e2e.cli.runtime_flags import add_runtime_flags
from e2e.cli.transcript_flags import add_track_flag
from e2e.formats.conversion import read_transcripts
from e2e.hypothesis import Word
from e2e.outputs.folder import OutputFolder
from e2e.phonetics import picture, tables
from e2e.phonetics.analysis import MIN_PAUSE_SECONDS, RATE, Analysis
from e2e.recognizers.loading import announced
from e2e.transcription.forced_alignment import align_text
from e2e.transcription.transcriber import Transcriber
from lm.support.errors import InputError

log = logging.getLogger(__name__)

_DEFAULT_MODEL = "openai/whisper-base"
_PICTURE_SECONDS = 15
_CEILING_RANGE_HERTZ = (3000, 8000)


def main(argv: Sequence[str]) -> None:
    parser = _parser()
    args = parser.parse(argv)
    lowest, highest = _CEILING_RANGE_HERTZ
    if args.formant_ceiling is not None and not lowest <= args.formant_ceiling <= highest:
        parser.error(f"--formant-ceiling is from {lowest} to {highest} Hz.")
    if not 0 < args.min_pause < math.inf:
        parser.error("--min-pause is a number of seconds above 0.")

    with open_decoder(args.audio, args.audio_track) as decoder:
        rate = decoder.rate
    if rate < 2 * lowest:
        raise InputError(
            f"{args.audio}: is sampled at {rate} Hz, and formants need at least {2 * lowest} Hz."
        )
    suffixes = [".summary.csv", ".frames.csv", ".TextGrid", ".png", *([".words.csv"] if args.text else [])]
    paths = {suffix: args.out / (args.audio.stem + suffix) for suffix in suffixes}
    with OutputFolder(args.out, overwrite=args.overwrite, inputs=parser.inputs(args)) as folder:
        folder.check(path.name for path in paths.values())
        blocks = stream_audio(args.audio, rate, channel=args.channel, track=args.audio_track)
        samples = np.concatenate([np.zeros(0, np.float32), *resample_blocks(blocks, rate, RATE)])
        analysis = Analysis.of(
            samples,
            str(args.audio),
            formant_ceiling=args.formant_ceiling,
            bandwidth=rate / 2,
            min_pause=args.min_pause,
        )
        start, end = _pictured_stretch(args.picture, analysis.sounds[0, 0], analysis.duration)
        words = _words_timed_in_file(args, analysis.duration) if args.text else []
        if args.text and not words:
            words = analysis.snapped_to_pauses(_aligned_words(args, samples))
        summary = analysis.summary()
        if words:
            summary |= {"words": len(words), "words_per_minute": 60 * len(words) / summary["duration"]}
            tables.write_table(paths[".words.csv"], tables.word_rows(analysis, words))
        tables.write_table(paths[".summary.csv"], [{"recording": args.audio.stem, **summary}])
        tables.write_table(paths[".frames.csv"], tables.frame_rows(analysis))
        tables.write_textgrid(paths[".TextGrid"], analysis, words)
        picture.draw(paths[".png"], samples, analysis, words, start, end)
    print(tables.describe(summary))
    log.info(f"Wrote into {args.out}: {', '.join(path.name for path in paths.values())}.")
    if not args.picture and end - start < analysis.duration:
        log.info(
            f"The picture shows {start:.1f} s to {end:.1f} s. --picture START END shows another stretch."
        )


def _parser() -> Parser:
    parser = Parser("analyze", __doc__)
    parser.add_argument("audio", metavar="AUDIO", type=Path, help="a recording of one speaker")
    parser.add_argument(
        "text", metavar="TEXT", nargs="?", help="a transcript in any format, or the words themselves"
    )
    parser.add_argument(
        "--out",
        type=Path,
        required=True,
        metavar="FOLDER",
        help="for the tables, the TextGrid and the picture",
    )
    parser.add_overwrite_flag()
    parser.add_argument("--channel", type=int, metavar="N", help="counted from 0 (default: the mix of all)")
    add_track_flag(parser)
    parser.add_argument(
        "--formant-ceiling",
        type=float,
        metavar="HZ",
        help="the highest frequency of a formant (default: 5000, 5500 or 6500, by the median pitch)",
    )
    parser.add_argument(
        "--min-pause",
        type=float,
        default=MIN_PAUSE_SECONDS,
        metavar="SECONDS",
        help="the shortest silence that is a pause (default: %(default)s)",
    )
    parser.add_argument(
        "--picture",
        type=float,
        nargs=2,
        metavar=("START", "END"),
        help=f"the seconds to draw (default: up to {_PICTURE_SECONDS} s, from the first sound)",
    )
    parser.add_argument(
        "--model", metavar="MODEL", help=f"aligns a TEXT that has no word times (default: {_DEFAULT_MODEL})"
    )
    parser.add_argument("--language", metavar="CODE", help="for the model (default: it is detected)")
    add_runtime_flags(parser)
    return parser


def _pictured_stretch(chosen: list[float] | None, first_sound: float, duration: float) -> tuple[float, float]:
    if not chosen:
        start = max(min(first_sound - 0.5, duration - _PICTURE_SECONDS), 0)
        return start, min(start + _PICTURE_SECONDS, duration)
    start, end = chosen[0], min(chosen[1], duration)
    if not 0 <= start <= end - 0.01:
        raise InputError(f"--picture takes a start and a later end, within the recording's {duration:.2f} s.")
    return start, end


def _words_timed_in_file(args: argparse.Namespace, duration: float) -> list[Word]:
    """Return the words of TEXT if it is a file that times every one of them, and otherwise none."""
    if not names_file(args.text):
        return []
    transcripts = read_transcripts(Path(args.text))
    own = [
        each
        for each in transcripts
        if len(transcripts) == 1 or each.id.casefold() == args.audio.stem.casefold()
    ]
    words: list[Word] = []
    for segment in own[0].segments if own else ():
        if segment.words:
            words += segment.words
        elif len(segment.text.split()) == 1 and segment.end is not None:
            words.append(Word(segment.text.strip(), *segment.span, confidence=1.0))
        else:
            return []
    words.sort(key=lambda word: word.start)
    if words and words[-1].start >= duration:
        raise InputError(
            f"{args.text}: has a word at {words[-1].start:.2f} s, but {args.audio} ends at {duration:.2f} s. "
            "Name the transcript of this recording."
        )
    return words


def _aligned_words(args: argparse.Namespace, samples: np.ndarray) -> list[Word]:
    text = spoken_text(args.text, args.audio.stem) if names_file(args.text) else args.text
    model = args.model or _DEFAULT_MODEL
    log.info(
        f"The text has no word times, so {model} aligns it. For exact work, check the words' boundaries in "
        "a copy of the TextGrid, and give that as TEXT."
    )
    settings = {"language": args.language} if args.language else {}
    recognizer = announced(e2e.load(model, device=args.device, precision=args.precision, **settings))
    recording = replace(open_recording(samples, RATE), id=str(args.audio))
    return list(align_text(Transcriber(recognizer), recording, text).words)
