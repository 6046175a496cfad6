"""Time limits, as users write them and as Lightning takes them."""

import math
import re
from datetime import timedelta

from lm.support.errors import InputError

_UNIT_SECONDS = {"h": 3600, "m": 60, "s": 1}


def parse_duration(duration: str | float | timedelta) -> float:
    """Return a time limit in seconds, given seconds, a timedelta, or text such as ``90s`` or ``1h30m``."""
    seconds = 0.0
    if isinstance(duration, timedelta):
        seconds = duration.total_seconds()
    elif isinstance(duration, int | float):
        seconds = duration
    elif isinstance(duration, str) and re.fullmatch(r"(\d+(\.\d+)?[hms])+", duration):
        parts = re.findall(r"([\d.]+)([hms])", duration)
        seconds = sum(float(number) * _UNIT_SECONDS[unit] for number, unit in parts)
    if not 1 <= seconds < math.inf:
        raise InputError(f"{duration!r} is not a length of time such as 90s, 30m or 1h30m.")
    return seconds


def format_max_time(seconds: float) -> str:
    """Return a time limit as the Trainer's ``DD:HH:MM:SS``, rounded to whole seconds and at least one."""
    minutes, whole_seconds = divmod(max(1, round(seconds)), 60)
    hours, minutes = divmod(minutes, 60)
    # Run folders store this text, with up to 99 hours and no days. The Trainer takes only two digits.
    days, hours = (0, hours) if hours < 100 else divmod(hours, 24)
    return f"{days:02}:{hours:02}:{minutes:02}:{whole_seconds:02}"
