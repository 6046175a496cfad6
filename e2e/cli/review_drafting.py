"""The half of ``e2e review`` that needs a model: adding recordings, importing transcripts and drafting."""

import argparse
import hashlib
import json
import logging
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import asdict
from functools import partial
from pathlib import Path

from e2e.audio.recording import find_recordings
from e2e.cli.search_flags import open_recognizer
from e2e.data.workspace import exclusive_lock
from e2e.evaluation.progress import ProgressLogger, format_duration
from e2e.formats.transcript import Transcript
from e2e.outputs.folder import file_digest
from e2e.project.recordings import ProjectRecording
from e2e.project.store import Project
from e2e.recognizers.base import Recognizer
from e2e.recognizers.model_files import model_files
from e2e.review.app import DraftingState
from e2e.review.drafting import Drafter, audio_of, stale_segments
from e2e.review.importing import import_transcript, match_transcripts
from e2e.speakers.kinds import make_diarizer
from e2e.transcription.transcriber import Transcriber
from lm.support.errors import InputError, abbreviated_list

log = logging.getLogger(__name__)

_RUNTIME_SETTINGS = ("device", "precision", "threads", "batch_size")


def prepare_drafting(args: argparse.Namespace) -> tuple[Project, Callable[[DraftingState], int]]:
    """Check the arguments, load the model and add the recordings. Return the project, and the work to do.

    That work returns the command's status.
    """
    with find_recordings(args.audio) as found:
        if pipes := [each.id for each in found if not each.path]:
            raise InputError(
                f"{pipes[0]}: is a pipe, and a project refers to its audio files. Save it first."
            )
        files = {each.id: each.path for each in found if each.path}
    if missing := [path for path in files.values() if not path.exists() and str(path) in args.audio]:
        raise InputError(f"{abbreviated_list(missing)}: no such file or folder.")
    diarizer = make_diarizer(args.speakers, args.speaker_model, args.voices, args.turns, args.threads)
    transcriber = Transcriber(open_recognizer(args), diarizer=diarizer)
    project = Project.open_or_create(args.out)
    with exclusive_lock(project.folder / ".drafting.lock"):
        recordings, errors = project.add_audio(files)
    for error in errors:
        print(f"error: {error}", file=sys.stderr)
    if not recordings:
        raise InputError("None of the recordings can be read.")
    transcripts = match_transcripts(args.transcripts, recordings) if args.transcripts else {}
    if diarizer:
        diarizer.check([audio_of(project, each) for each in recordings if not each.is_drafted])
    model = project.model_id(args.model, _fingerprint(args, transcriber.recognizer))

    def work(state: DraftingState) -> int:
        failures = len(errors)
        try:
            with exclusive_lock(project.folder / ".drafting.lock"):
                for error in _draft(project, recordings, transcripts, transcriber, model, state):
                    print(f"error: {error}", file=sys.stderr)
                    failures += 1
        except KeyboardInterrupt:
            log.info("The drafts so far are kept. The same command goes on from here.")
            raise
        state.message = (
            f"Recordings that could not be drafted: {failures:,}. The terminal names them."
            if failures
            else ""
        )
        return 2 if failures else 0

    return project, work


def _draft(
    project: Project,
    recordings: Sequence[ProjectRecording],
    transcripts: Mapping[str, Transcript],
    transcriber: Transcriber,
    model: int,
    state: DraftingState,
) -> Iterator[InputError]:
    """Import, draft and redraft in that order, and yield the error of each recording that fails."""
    new = [each for each in recordings if not (each.is_drafted or each.drafted_until)]
    if late := sorted(transcripts.keys() - {each.name for each in new}):
        log.warning(
            f"These already have segments, which their transcripts do not replace: {abbreviated_list(late)}."
        )
    imported = [each for each in new if each.name in transcripts]
    for number, recording in enumerate(imported, 1):
        state.message = f"Bringing in transcript {number:,} of {len(imported):,}."
        try:
            import_transcript(project, recording, transcripts[recording.name], transcriber)
        except InputError as error:
            yield error
    if imported:
        log.info(f"Brought in the transcripts of {_count(imported)}.")
    undrafted = [each for each in recordings if not each.is_drafted and each not in imported]
    yield from _with_progress(
        "Drafting", Drafter.draft, undrafted, partial(Drafter, project, transcriber, model), state
    )
    stale = [each for each in recordings if stale_segments(project, each, model)]
    verb = "Redrafting"
    if stale and stale == imported:
        log.info("The model now recognises those recordings too, to mark the words that it doubts.")
        verb = "Recognising"
    yield from _with_progress(
        verb, Drafter.redraft, stale, partial(Drafter, project, transcriber, model), state
    )
    if not (undrafted or stale):
        log.info("This model has drafted all of these recordings already.")


def _with_progress(
    verb: str,
    work: Callable[[Drafter, Sequence[ProjectRecording]], Iterator[InputError]],
    recordings: Sequence[ProjectRecording],
    make_drafter: Callable[[Callable[[str, float], None]], Drafter],
    state: DraftingState,
) -> Iterator[InputError]:
    if not recordings:
        return
    total = sum(each.duration for each in recordings)
    done: dict[str, float] = {}
    log_now_and_then = ProgressLogger()

    def report(name: str, seconds: float) -> None:
        done[name] = seconds
        state.message = f"{verb}: {format_duration(sum(done.values()))} of {format_duration(total)} are done."
        log_now_and_then(state.message)

    state.message = f"{verb} {_count(recordings)}, with {format_duration(total)} of audio."
    log.info(state.message)
    yield from work(make_drafter(report), recordings)
    log.info(f"{verb} is finished.")


def _count(recordings: Sequence[ProjectRecording]) -> str:
    return "1 recording" if len(recordings) == 1 else f"{len(recordings):,} recordings"


def _fingerprint(args: argparse.Namespace, recognizer: Recognizer) -> str:
    """Return a digest of all that decides a draft: the model's files or hub revision, and the settings."""
    settings = {
        name: value
        for name, value in asdict(recognizer.settings).items()
        if name not in _RUNTIME_SETTINGS and not isinstance(value, Path) and value is not None
    }
    files = [file_digest(path) for path in model_files(args.model, args.config, vars(args)) if path.is_file()]
    origin = recognizer.origin and recognizer.origin.revision and asdict(recognizer.origin)
    return hashlib.sha256(
        json.dumps([settings, files, origin], default=str, sort_keys=True).encode()
    ).hexdigest()
