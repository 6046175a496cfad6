"""The time limit of a run."""

import math
import time


class Clock:
    """The time that a run has used and has left. It starts when it is made."""

    def __init__(self, limit_seconds: int | None) -> None:
        self.limit_seconds = limit_seconds
        self._started = time.monotonic()

    @property
    def elapsed_seconds(self) -> float:
        return time.monotonic() - self._started

    @property
    def remaining_seconds(self) -> float:
        """The seconds until the limit: infinite without one, and negative once it has passed."""
        return (self.limit_seconds or math.inf) - self.elapsed_seconds

    def exclude(self, seconds: float) -> None:
        """Give back time that does not count against the limit, such as a download's."""
        self._started += seconds
