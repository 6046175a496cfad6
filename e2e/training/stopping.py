"""What a caller sees when SIGTERM stops training."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager

from lm.support.errors import InputError

log = logging.getLogger(__name__)

_SIGTERM_EXIT_STATUS = 143  # 128 plus the signal's number, as shells report it


class TrainingStopped(InputError):
    """SIGTERM stopped training in the process of this `rank`. Training again resumes it."""

    def __init__(self, rank: int = 0) -> None:
        super().__init__("Stopped by SIGTERM. The same command resumes from the last checkpoint.")
        self.rank = rank


@contextmanager
def exit_on_sigterm() -> Iterator[None]:
    """Turn `TrainingStopped` into the exit status of a terminated process. Only commands use this."""
    try:
        yield
    except TrainingStopped as stop:
        if stop.rank:
            raise SystemExit(0) from None  # Lightning kills rank 0 if another rank fails
        log.warning(stop)
        raise SystemExit(_SIGTERM_EXIT_STATUS) from None
