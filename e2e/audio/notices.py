"""What users are told about audio that is read, but perhaps not as they expect."""

import logging
from collections.abc import Mapping
from typing import TYPE_CHECKING

from lm.support.errors import abbreviated_list

if TYPE_CHECKING:
    from e2e.audio.decoders import AudioDecoder

log = logging.getLogger(__name__)


def early_ends_notice(missing_seconds: Mapping[str, float]) -> str:
    """Return one warning for all the files that end a little before their headers say."""
    return (
        f"Files that end up to {1000 * max(missing_seconds.values()):.0f} ms before their header says, "
        f"and are read as they are ({len(missing_seconds):,}): {abbreviated_list(missing_seconds, 3)}."
    )


class AudioNotices:
    """Warns once of each file with several sound tracks, and of the files that end early.

    With `counts`, those that end early are not reported one by one, but together by `report_counts`.
    """

    def __init__(self, counts: bool = False) -> None:
        self._counts = counts
        self._seen: set[str] = set()
        self._missing_seconds: dict[str, float] = {}

    def inspect(self, name: str, chosen_track: int | None, decoder: "AudioDecoder") -> None:
        if name in self._seen:
            return
        self._seen.add(name)
        if len(decoder.tracks) > 1 and chosen_track is None:
            tracks = [f"{n} ({title})" if title else str(n) for n, title in enumerate(decoder.tracks)]
            log.warning(
                f"{name}: has the sound tracks {', '.join(tracks)}. The default track, {decoder.track}, is "
                "used. --audio-track N picks another."
            )
        if decoder.missing_seconds:
            self._missing_seconds[name] = decoder.missing_seconds
        if not self._counts:
            self.report_counts()

    def report_counts(self) -> None:
        if self._missing_seconds:
            log.warning(early_ends_notice(self._missing_seconds))
            self._missing_seconds.clear()
