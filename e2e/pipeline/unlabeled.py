"""The audio of a run that has no transcript: that of ``--unlabeled``, and a project's unchecked segments."""

import random
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

from e2e.audio.recording import audio_files
from e2e.data.manifest import Utterance
from e2e.outputs.folder import file_digest
from e2e.pipeline.request import RunRequest
from e2e.project.database import database_path
from e2e.project.segments import Status, trainable_segments
from e2e.project.store import Project

Span = tuple[float, float]
_MAX_OVERLAP_SECONDS = 0.05


@dataclass(frozen=True)
class UnlabeledAudio:
    """A recording to label. With `spans`, only these stretches of it may be used."""

    path: Path
    spans: Sequence[Span] | None = None

    @property
    def stage_input(self) -> list[object]:
        """What stages.json stores of it, so that a change is noticed without reading the audio."""
        return [self.path.name, self.path.stat().st_size, len(self.spans or ())]


def find_unlabeled(request: RunRequest) -> list[UnlabeledAudio]:
    """Return the recordings in a fixed random order, so that any start of the list is a fair sample.

    Of a project's recordings, only the unchecked training segments count, even if ``--unlabeled`` names the
    files too. So its random share, which will be dev and test once it is checked, is never trained on.
    """
    named = [*request.sources, *filter(None, [request.unlabeled])]
    found: list[UnlabeledAudio] = []
    in_projects: list[Path] = []
    for project in map(Project, dict.fromkeys(filter(None, map(database_path, named)))):
        for recording in project.recordings():
            if path := recording.find_audio(project.folder):
                in_projects.append(path)
                segments = trainable_segments(project.segments_of(recording))
                if spans := [(each.start, each.end) for each in segments if each.status == Status.UNCHECKED]:
                    found.append(UnlabeledAudio(path, spans))
    if request.unlabeled and not database_path(request.unlabeled):
        originals = _Originals(in_projects)
        paths = map(Path, audio_files(str(request.unlabeled)))
        found += [
            UnlabeledAudio(path.absolute()) for path in paths if path.is_file() and not originals.of(path)
        ]
    random.Random(0).shuffle(found)
    return found


class LabeledAudio:
    """The stretches that have a transcript, in any split. Labelling them again would leak dev and test."""

    def __init__(self, utterances: Iterable[Utterance]) -> None:
        self._spans: dict[Path, list[Span]] = defaultdict(list)
        for each in utterances:
            self._spans[Path(each.audio)].append((each.offset, each.offset + (each.duration or float("inf"))))
        self._originals = _Originals(self._spans)

    def spans_in(self, path: Path) -> list[Span]:
        """Return the transcribed stretches of a file, or of the files that it is a copy of."""
        return [span for original in self._originals.of(path) for span in self._spans[original]]


def overlaps(span: Span, others: Iterable[Span]) -> bool:
    return any(min(span[1], end) - max(span[0], start) > _MAX_OVERLAP_SECONDS for start, end in others)


class _Originals:
    """Finds the files that another is a link to or a copy of. Only files of the same size are read."""

    def __init__(self, paths: Iterable[Path]) -> None:
        self._by_size: dict[int, list[Path]] = defaultdict(list)
        self._by_digest: dict[str, list[Path]] = defaultdict(list)
        for path in paths:
            self._by_size[path.stat().st_size].append(path)

    def of(self, path: Path) -> list[Path]:
        if (size := path.stat().st_size) not in self._by_size:
            return []
        while self._by_size[size]:
            original = self._by_size[size].pop()
            self._by_digest[file_digest(original)].append(original)
        return self._by_digest.get(file_digest(path), [])
