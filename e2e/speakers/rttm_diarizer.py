"""The diarizer that takes another tool's turns from an RTTM file."""

from collections.abc import Sequence
from pathlib import Path

from e2e.audio.reading import estimate_duration
from e2e.audio.recording import Recording
from e2e.formats.rttm import read_turns
from e2e.formats.segment import Segment, sorted_by_start
from e2e.speakers.base import Diarization
from e2e.vad.base import Vad
from lm.support.errors import InputError, abbreviated_list

_PLACEHOLDER_NAMES = {"<na>", "waveform", "audio", "stream"}  # what tools write for audio without a name
_MAX_OVERRUN_SECONDS = 2.0


class RttmDiarizer:
    """A `Diarizer` that looks each recording up by name in an RTTM file. The turns may overlap."""

    def __init__(self, path: str | Path) -> None:
        self._path = path
        self._turns: dict[str, list[Segment]] = {}
        for turn in sorted_by_start(read_turns(path)):
            self._turns.setdefault(turn.recording or "", []).append(turn)
        if not self._turns:
            raise InputError(f"{path}: holds no turns. Each is a line that starts with SPEAKER.")

    def check(self, recordings: Sequence[Recording]) -> None:
        if len(recordings) > 1 and self._has_placeholder_name():
            raise InputError(f"{self._path}: names no recording, so it can serve only one.")
        for recording in recordings:
            self._turns_of(recording)

    def diarize(self, recording: Recording, vad: Vad) -> list[Diarization]:
        turns = self._turns_of(recording)
        return [Diarization(recording, [Segment("", *turn.span, turn.speaker) for turn in turns])]

    def _has_placeholder_name(self) -> bool:
        return len(self._turns) == 1 and next(iter(self._turns)).casefold() in _PLACEHOLDER_NAMES

    def _turns_of(self, recording: Recording) -> list[Segment]:
        turns = self._turns[self._name_of(recording)]
        duration = estimate_duration(recording.path) if recording.path else 0.0
        last_end = max(turn.span[1] for turn in turns)
        if duration and last_end > duration + _MAX_OVERRUN_SECONDS:
            raise InputError(
                f"{self._path}: has turns up to {last_end:.1f} s, but {recording.name} lasts "
                f"{duration:.1f} s. Are they from another recording?"
            )
        return turns

    def _name_of(self, recording: Recording) -> str:
        """Return what the file calls a recording. Samples and pipes have no name that could differ."""
        names = [recording.id, *([recording.path.stem, recording.path.name] if recording.path else [])]
        names = ["_".join(name.split()) for name in names]
        for fold in (str, str.casefold):
            for name in names:
                if found := [own for own in self._turns if fold(own) == fold(name)]:
                    return found[0]
        if self._has_placeholder_name() or (len(self._turns) == 1 and not recording.path):
            return next(iter(self._turns))
        raise InputError(
            f"{self._path}: has no turns for {recording.name}: it is about {abbreviated_list(self._turns)}. "
            f"If that is the same recording, write {names[0]} in the second field of its lines."
        )
