"""Progress messages for work that may be quick or may take hours."""

import logging
import time

log = logging.getLogger(__name__)


class Progress:
    """Logs a message only when the last one is `every` seconds old, so quick work stays silent."""

    def __init__(self, every: float = 15.0) -> None:
        self._every = every
        self._last = time.monotonic()

    def __call__(self, message: str) -> None:
        if time.monotonic() - self._last >= self._every:
            self._last = time.monotonic()
            log.info(message)


def duration(seconds: float) -> str:
    if seconds < 90:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.1f} min" if seconds < 5400 else f"{seconds / 3600:.1f} h"
