"""The importer for a project of ``e2e review``: its checked segments, in the splits that it drew."""

from e2e.data.importers.corpus import CorpusEntry, ImportedCorpus
from e2e.data.importers.tree import FileTree
from e2e.project.database import FILE_NAME
from e2e.project.segments import Status, select_segments
from e2e.project.store import Project, utterance_id
from lm.support.errors import InputError


def read_project(tree: FileTree) -> ImportedCorpus | None:
    if tree.file not in (None, path := tree.root / FILE_NAME) or not path.is_file():
        return None
    project = Project(path)
    recordings = {recording.id: recording for recording in project.recordings()}
    with project.reading() as connection:
        checked = select_segments(
            connection, "status = ? AND text != '' ORDER BY recording, start", [Status.CHECKED]
        )
    if not checked:
        raise InputError(
            f"{tree.root}: no text has been checked yet. Correct some first: e2e review {tree.root}"
        )
    corpus = ImportedCorpus("a review project")
    audio = {}
    for id_ in dict.fromkeys(segment.recording for segment in checked):
        with corpus.collect_problems():
            audio[id_] = str(recordings[id_].audio(project.folder))
    corpus.entries = [
        CorpusEntry(
            f"{path}:{segment.id}",
            audio[segment.recording],
            segment.text,
            utterance_id(recordings[segment.recording], segment),
            segment.speaker,
            segment.split,
            segment.start,
            round(segment.seconds, 3),
        )
        for segment in checked
        if segment.recording in audio
    ]
    return corpus
