"""Progress and warnings on standard error. The library only logs them, unless it is asked to print."""

import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager

_PACKAGES = ("e2e", "lm")


class _StandardError(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        prefix = "warning: " if record.levelno >= logging.WARNING else ""
        print(prefix + record.getMessage(), file=sys.stderr)


_HANDLER = _StandardError()


def is_showing_progress() -> bool:
    """Whether a command, or a call with ``progress=True``, has asked for progress to be printed."""
    return _HANDLER in logging.getLogger(_PACKAGES[0]).handlers


@contextmanager
def show_progress(enabled: bool = True) -> Iterator[None]:
    """Print the progress and warnings that are logged inside this block. Blocks may be nested."""
    if not enabled or is_showing_progress():
        yield
        return
    levels = {logger: logger.level for logger in map(logging.getLogger, _PACKAGES)}
    for logger in levels:
        logger.addHandler(_HANDLER)
        logger.setLevel(logging.INFO)
    try:
        yield
    finally:
        for logger, level in levels.items():
            logger.removeHandler(_HANDLER)
            logger.setLevel(level)
