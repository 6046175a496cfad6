"""The importer for a project of ``e2e review``: its checked segments, in the splits that it drew."""

from e2e.data.importers.corpus import CorpusEntry, ImportedCorpus
from e2e.data.importers.tree import FileTree
from e2e.project.database import FILE_NAME
from e2e.project.segments import Status, trainable_segments
from e2e.project.store import Project, utterance_id
from lm.support.errors import InputError


def read_project(tree: FileTree) -> ImportedCorpus | None:
    if tree.file not in (None, path := tree.root / FILE_NAME) or not path.is_file():
        return None
    project = Project(path)
    corpus = ImportedCorpus("a review project")
    for recording in project.recordings():
        segments = project.segments_of(recording)
        usable = [*trainable_segments(segments), *(each for each in segments if each.split != "train")]
        if not (checked := [each for each in usable if each.status == Status.CHECKED and each.text]):
            continue
        with corpus.collect_problems():
            audio = str(recording.audio(project.folder, checks_content=True))
            corpus.entries += [
                CorpusEntry(
                    f"{path}:{segment.id}",
                    audio,
                    segment.text,
                    utterance_id(recording, segment),
                    segment.speaker,
                    segment.split,
                    segment.start,
                    round(segment.seconds, 3),
                )
                for segment in checked
            ]
    if not (corpus.entries or corpus.problems):
        raise InputError(
            f"{tree.root}: no text has been checked yet. Correct some first: e2e review {tree.root}"
        )
    return corpus
