"""Turn recordings of any length into text, subtitles or documents, with word times and speakers."""

import argparse
import logging
import sys
from collections.abc import Sequence

from e2e.audio.recording import find_recordings
from e2e.cli.audio_progress import AudioProgress
from e2e.cli.enhance import add_enhance_flag
from e2e.cli.parser import Parser
from e2e.cli.search_flags import add_model_argument, add_search_flags, open_recognizer
from e2e.cli.speaker_flags import add_speaker_flags
from e2e.cli.transcript_flags import add_output_flags, add_track_flag, selected_format
from e2e.cli.transcript_output import TranscriptOutput, open_output
from e2e.enhancement.enhancer import Enhancer
from e2e.speakers.kinds import make_diarizer
from e2e.speakers.voices import find_voice_samples
from e2e.transcription.transcriber import Transcriber
from lm.support.errors import InputError, abbreviated_list

log = logging.getLogger(__name__)


def main(argv: Sequence[str]) -> int:
    parser = Parser("transcribe", __doc__)
    add_model_argument(parser)
    parser.add_argument("audio", metavar="AUDIO", nargs="+", help="files, folders, or - for standard input")
    parser.add_argument(
        "--each-channel",
        action="store_true",
        help="transcribe each channel by itself, as NAME-A, NAME-B and so on, in place of their mix",
    )
    add_track_flag(parser)
    add_enhance_flag(parser)
    add_output_flags(parser, default="txt")
    add_speaker_flags(parser)
    add_search_flags(parser)
    args = parser.parse(argv)
    with find_recordings(args.audio, args.each_channel, args.audio_track) as recordings:
        if args.enhance:
            recordings = list(map(Enhancer.parse(args.enhance).before_recognition, recordings))
        samples = find_voice_samples(args.voices).values() if args.voices else []
        voice_files = [sample.name for own in samples for sample in own]
        output = open_output(args, recordings, [*parser.inputs(args), *voice_files])
        try:
            failed = _transcribe_pending(args, output) if output.pending else []
        except KeyboardInterrupt:
            if args.out and len(recordings) > 1:
                log.info("The finished recordings are kept. The same command goes on from here.")
            raise
        output.finish()
    if failed and len(recordings) > 1:
        raise InputError(
            f"{len(failed):,} of {len(recordings):,} recordings failed: {abbreviated_list(failed)}."
        )
    return 2 if failed else 0


def _transcribe_pending(args: argparse.Namespace, output: TranscriptOutput) -> list[str]:
    """Write each transcript as it comes. Print each error, and return the recordings that failed."""
    speakers = "auto" if args.speakers is None and selected_format(args) == "rttm" else args.speakers
    if diarizer := make_diarizer(speakers, args.speaker_model, args.voices, args.turns, args.threads):
        diarizer.check(output.pending)
    transcriber = Transcriber(open_recognizer(args), diarizer=diarizer)
    progress = AudioProgress(output.pending)
    results = transcriber.transcribe_many(
        output.pending,
        on_segment=output.show_segment,
        on_progress=lambda report: progress.advance(report.recording, report.seconds),
    )
    failed = []
    for recording, result in zip(output.pending, results, strict=True):
        try:
            if isinstance(result, InputError):
                raise result
            output.write(result)
        except InputError as error:
            print(f"error: {error}", file=sys.stderr)
            failed.append(recording.name)
        progress.finish(recording)
    return failed
