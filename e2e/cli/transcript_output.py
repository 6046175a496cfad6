"""Writing the transcripts of a command: to standard output, to one file, or to a file for each recording."""

import argparse
import hashlib
import json
import logging
import secrets
import sys
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path

from e2e.audio.recording import Recording
from e2e.cli.transcript_flags import check_output_flags, names_several, selected_format, writes_to_folder
from e2e.formats.documents import one_line, time_stamp
from e2e.formats.json_formats import write_manifest
from e2e.formats.plain_text import write_with_id
from e2e.formats.segment import Segment
from e2e.formats.transcript import Transcript
from e2e.formats.writing import OUTPUT_FORMATS, transcript_bytes
from e2e.hypothesis import join_words
from e2e.outputs.folder import OutputFolder
from e2e.outputs.guard import check_output
from e2e.outputs.joined_file import JoinedFile, Part
from lm.support.atomic import atomic_path
from lm.support.errors import InputError, abbreviated_list

log = logging.getLogger(__name__)

# A stopped command may go on with other values of these, since they do not change a recording's words.
_NOT_IN_FINGERPRINT = ("audio", "out", "overwrite", "device", "threads", "batch_size")


def open_output(
    args: argparse.Namespace, recordings: Sequence[Recording], inputs: Iterable[str | Path]
) -> "TranscriptOutput":
    """Return the output that the flags ask for. They are checked at once, not after an hour of decoding."""
    check_output_flags(args, len(recordings))
    if selected_format(args) == "manifest":
        if any(recording.path is None for recording in recordings):
            raise InputError(
                "A manifest names its audio files, and a pipe has no name. Save the audio first."
            )
        if args.audio_track is not None:
            raise InputError("A manifest cannot name a sound track. Save that track as an audio file first.")
    if not args.out:
        return _StandardOutput(args, recordings)
    inputs = list(inputs)
    if writes_to_folder(args):
        return _FileForEach(args, recordings, inputs)
    check_output(args.out, OUTPUT_FORMATS[selected_format(args)].kind, (each.path for each in recordings))
    return _FileForAll(args, recordings, inputs) if len(recordings) > 1 else _SingleFile(args, recordings)


class TranscriptOutput(ABC):
    """Takes the transcripts of the `pending` recordings: those that no earlier run has done."""

    def __init__(self, args: argparse.Namespace, recordings: Sequence[Recording]) -> None:
        self.pending = list(recordings)
        self._format = selected_format(args)
        self._with_ids = names_several(args) and not writes_to_folder(args)
        self._min_confidence: float | None = args.min_confidence
        self._segments = 0
        self._kept_segments = 0

    def show_segment(self, recording: Recording, segment: Segment) -> None:
        """Show a segment as soon as it is ready, to someone who watches the terminal."""
        if segment.text and sys.stderr.isatty():
            name = f"{recording.id} " if len(self.pending) > 1 else ""
            speaker = f"{one_line(segment.speaker)}: " if segment.speaker else ""
            print(f"{name}{time_stamp(segment.span[0])} {speaker}{one_line(segment.text)}", file=sys.stderr)

    @abstractmethod
    def write(self, transcript: Transcript) -> None: ...

    def finish(self) -> None:
        """Complete the output, after the last transcript."""
        if self._min_confidence is not None:
            message = (
                f"Kept {self._kept_segments:,} of {self._segments:,} segments: those with a confidence of at "
                f"least {self._min_confidence:g}."
            )
            if self._kept_segments:
                log.info(message)
            else:
                log.warning(f"{message} Try a lower --min-confidence.")

    def _content(self, transcript: Transcript) -> bytes:
        if self._format == "manifest":
            lines = list(write_manifest(transcript, self._min_confidence or 0.0))
            self._segments += len(transcript.segments)
            self._kept_segments += len(lines)
        elif self._format == "txt" and self._with_ids:
            lines = list(write_with_id(transcript))
        else:
            return transcript_bytes(transcript, self._format)
        return "".join(line + "\n" for line in lines).encode()

    def _report_resuming(self, done: int, total: int) -> None:
        if done:
            log.info(f"Resuming: {done:,} of {total:,} recordings are already done with these settings.")


class _StandardOutput(TranscriptOutput):
    """Prints each transcript. The plain text of a single recording is printed segment by segment."""

    def __init__(self, args: argparse.Namespace, recordings: Sequence[Recording]) -> None:
        super().__init__(args, recordings)
        self._last_text = ""

    def show_segment(self, recording: Recording, segment: Segment) -> None:
        if self._format != "txt" or self._with_ids or segment.speaker:
            if not sys.stdout.isatty():
                super().show_segment(recording, segment)
        elif segment.text:
            if sys.stdout.isatty():  # an open line would be mixed up with the progress reports
                print(segment.text, flush=True)
            else:
                joined = join_words(filter(None, [self._last_text, segment.text]))
                print(joined.removeprefix(self._last_text), end="", flush=True)
            self._last_text = segment.text

    def write(self, transcript: Transcript) -> None:
        if not self._last_text:
            print(self._content(transcript).decode(), end="", flush=True)

    def finish(self) -> None:
        if self._last_text and not sys.stdout.isatty():
            print(flush=True)
        super().finish()


class _SingleFile(TranscriptOutput):
    def __init__(self, args: argparse.Namespace, recordings: Sequence[Recording]) -> None:
        super().__init__(args, recordings)
        self._path = Path(args.out)

    def write(self, transcript: Transcript) -> None:
        with atomic_path(self._path) as temporary:
            temporary.write_bytes(self._content(transcript))


class _FileForAll(TranscriptOutput):
    def __init__(
        self, args: argparse.Namespace, recordings: Sequence[Recording], inputs: Sequence[str | Path]
    ) -> None:
        super().__init__(args, recordings)
        self._file = JoinedFile(Path(args.out), args.overwrite)
        self._sources = _fingerprints(args, recordings, inputs)
        self.pending = [each for each in recordings if self._sources[each.id] not in self._file.parts]
        done = [part for source in self._sources.values() if (part := self._file.parts.get(source))]
        self._segments = sum(part.segments for part in done)
        self._kept_segments = sum(part.text.count("\n") for part in done)
        self._report_resuming(len(done), len(recordings))

    def write(self, transcript: Transcript) -> None:
        part = Part(self._content(transcript).decode(), len(transcript.segments))
        self._file.add(self._sources[transcript.id], part)

    def finish(self) -> None:
        self._file.finish(self._sources.values())
        super().finish()


class _FileForEach(TranscriptOutput):
    def __init__(
        self, args: argparse.Namespace, recordings: Sequence[Recording], inputs: Sequence[str | Path]
    ) -> None:
        super().__init__(args, recordings)
        all_inputs = [*inputs, *(recording.path for recording in recordings)]
        self._folder = OutputFolder(args.out, overwrite=args.overwrite, inputs=all_inputs)
        self._sources = _fingerprints(args, recordings, inputs)
        self._suffix = OUTPUT_FORMATS[self._format].file_suffix
        self.pending = []
        kept = defaultdict(list)
        done = 0
        for recording in recordings:
            name = recording.id + self._suffix
            if self._folder.source_of(name) == self._sources[recording.id]:
                done += 1
            elif reason := self._folder.reason_to_keep(name):
                kept[reason].append(self._folder.path / name)
            else:
                self.pending.append(recording)
        self._report_resuming(done, len(recordings))
        for reason, paths in kept.items():
            log.warning(
                f"Kept each file that {reason}, and skipped its recording ({len(paths):,}): "
                f"{abbreviated_list(paths, 3)}. --overwrite replaces such files."
            )

    def write(self, transcript: Transcript) -> None:
        self._folder.write(
            transcript.id + self._suffix, self._content(transcript), self._sources[transcript.id]
        )


def _fingerprints(
    args: argparse.Namespace, recordings: Sequence[Recording], inputs: Iterable[str | Path]
) -> dict[str, str]:
    """Return a fingerprint for each recording's id, of its file, the model's files and the flags."""
    flags = {name: value for name, value in vars(args).items() if name not in _NOT_IN_FINGERPRINT}
    audio = set(args.audio if isinstance(args.audio, list) else [args.audio])
    shared = [flags, [_file_version(name) for name in inputs if name not in audio]]
    fingerprints = {}
    for recording in recordings:
        # What comes through a pipe may be new each time.
        version = _file_version(recording.path) if recording.path else secrets.token_hex()
        text = json.dumps([shared, recording.id, version], default=str, sort_keys=True)
        fingerprints[recording.id] = hashlib.sha256(text.encode()).hexdigest()[:32]
    return fingerprints


def _file_version(name: str | Path) -> tuple[str, int, int] | None:
    with suppress(OSError, ValueError):
        if (path := Path(name).resolve()).is_file():
            return str(path), path.stat().st_size, path.stat().st_mtime_ns
    return None
