"""Projects of chord recordings, drafted without a trained model."""

from uuid import uuid4

import soundfile

from e2e.project.edits import Edit, apply_edit
from e2e.project.segments import find_segment
from e2e.project.store import Project
from e2e.review.drafting import Drafter
from e2e.transcription.transcriber import Transcriber
from tests.tones import RATE
from tests.transcription.fakes import ChordRecognizer, joined


def write_recordings(folder, counts):
    """Write a recording of so many clips for each count. Return each one's clips by its name."""
    folder.mkdir(parents=True, exist_ok=True)
    clips = {}
    for number, size in enumerate(counts):
        samples, clips[f"talk{number}"] = joined(size, gap=1.6, seed=number)
        soundfile.write(folder / f"talk{number}.flac", samples, RATE)
    return clips


def drafter(project, name="chords", recognizer=None, **options):
    return Drafter(
        project, Transcriber(recognizer or ChordRecognizer()), project.model_id(name, name), **options
    )


def drafted_project(root, counts=(8,), **options):
    clips = write_recordings(root / "audio", counts)
    project = Project.open_or_create(root / "project")
    recordings, _ = project.add_audio({name: root / "audio" / f"{name}.flac" for name in clips})
    assert not list(drafter(project, **options).draft(recordings))
    return project, clips


def all_segments(project):
    return [segment for recording in project.recordings() for segment in project.segments_of(recording)]


def current(project, segment):
    with project.reading() as connection:
        return find_segment(connection, segment.id)


def edit(project, action, segment=None, editor="tab", **arguments):
    """Apply an edit to a segment as it is now, and return the segments that it leaves changed."""
    if segment:
        arguments = {"segment": segment.id, "revision": current(project, segment).revision} | arguments
    return list(filter(None, apply_edit(project, Edit(uuid4().hex, editor, action, arguments)).values()))


def check(project, segment, text=None, speaker=""):
    return edit(project, "accept", segment, text=segment.text if text is None else text, speaker=speaker)[0]
