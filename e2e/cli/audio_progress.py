"""The progress of a command over all its recordings, in seconds of audio and with the time left."""

import logging
import time
from collections.abc import Sequence
from functools import cache

from e2e.audio.reading import estimate_duration
from e2e.audio.recording import Recording
from e2e.evaluation.progress import format_duration

log = logging.getLogger(__name__)

_INTERVAL_SECONDS = 5.0
_LENGTH_ERROR_SECONDS = 0.25  # by which a header may overstate a recording's length
_LONG_AUDIO_SECONDS = 120.0  # so much audio gets a report even if it is done within the interval


class AudioProgress:
    """Logs a line every few seconds. A little audio that is done quickly gets none."""

    def __init__(self, recordings: Sequence[Recording]) -> None:
        estimate = cache(estimate_duration)  # the channels of a file share it
        self._lengths = {each.id: estimate(each.path) if each.path else 0.0 for each in recordings}
        self._done: dict[str, float] = {}
        self._finished = 0
        self._started = self._last_report = self._last_advance = time.monotonic()
        self._has_reported = False

    def advance(self, recording: Recording, seconds: float) -> None:
        """Note that the first `seconds` of a recording are done."""
        now = time.monotonic()
        is_due = now - self._last_report >= _INTERVAL_SECONDS
        length = self._lengths[recording.id]
        if length and seconds >= length - _LENGTH_ERROR_SECONDS:
            # The rest of this batch is yet to be counted, so only the earlier batches tell the speed.
            if is_due:
                self._report(self._last_advance)
            self._done[recording.id] = seconds
        else:
            self._done[recording.id] = seconds
            if is_due or (length >= _LONG_AUDIO_SECONDS and not self._has_reported):
                self._report(now)
        self._last_advance = now

    def finish(self, recording: Recording) -> None:
        """Note that a recording is done or has failed, so that its length is no longer an estimate."""
        self._lengths[recording.id] = self._done.get(recording.id, 0.0)
        self._finished += 1
        if self._finished == len(self._lengths):
            total = sum(self._lengths.values())
            if self._has_reported or total >= _LONG_AUDIO_SECONDS:
                elapsed = format_duration(time.monotonic() - self._started)
                log.info(f"Transcribed {total:,.0f} s of audio in {elapsed}.")

    def _report(self, counted_at: float) -> None:
        self._last_report = time.monotonic()
        if not (done := sum(self._done.values())):
            return
        self._has_reported = True
        total = sum(self._lengths.values())
        count = (
            f" ({self._finished:,} of {len(self._lengths):,} recordings)" if len(self._lengths) > 1 else ""
        )
        if done < total:
            expected_end = self._started + (counted_at - self._started) * total / done
            left = format_duration(max(0.0, expected_end - self._last_report))
            log.info(f"Transcribed {done:,.0f} of {total:,.0f} s of audio{count}, about {left} left.")
        else:
            log.info(f"Transcribed {done:,.0f} s of audio{count}.")
