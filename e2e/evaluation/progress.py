"""Progress messages for work that may be quick or may take hours."""

import logging
import time

log = logging.getLogger(__name__)


class ProgressLogger:
    """A rate-limited logger: it drops a message that comes too soon, so quick work stays silent."""

    def __init__(self, interval_seconds: float = 15.0) -> None:
        self._interval_seconds = interval_seconds
        self._last_logged = time.monotonic()

    def __call__(self, message: str) -> None:
        if time.monotonic() - self._last_logged >= self._interval_seconds:
            self._last_logged = time.monotonic()
            log.info(message)


def format_duration(seconds: float) -> str:
    """Format a duration in seconds up to 90 s, in minutes up to 90 min, and in hours beyond."""
    if seconds < 90:
        return f"{seconds:.0f} s"
    minutes = seconds / 60
    return f"{minutes:.1f} min" if minutes < 90 else f"{seconds / 3600:.1f} h"
