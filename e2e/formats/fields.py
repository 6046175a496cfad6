"""Parsing the fields that manifests, tables and transcripts share: times, text and channels."""

import json
import math
import re
from typing import Any

from lm.support.errors import InputError

CHANNEL_KEY = "channel_index"
"""The key of a channel's index. Other tools count ``channel`` from 0 or 1, or put a broadcaster there."""
_DECODER = json.JSONDecoder()
MAX_SECONDS = 1e9
_CLOCK = re.compile(r"(?:(\d+):)?(\d+):(\d+(?:\.\d*)?)")


def parse_seconds(value: object, name: str) -> float | None:
    """Parse a time given as a number, or written ``1.5``, ``1,5`` or ``0:01.5``. An empty one is None."""
    if value is None or value == "":
        return None
    try:
        seconds = float(value if type(value) is float else _as_decimal(str(value)))
    except ValueError:
        seconds = math.nan
    if not 0 <= seconds < MAX_SECONDS:
        fault = "negative" if seconds < 0 else "not a number of seconds"
        raise InputError(f"the {name} {str(value)[:40]} is {fault}.")
    return seconds


def _as_decimal(written: str) -> str | float:
    written = written.strip().replace(",", ".")
    if clock := _CLOCK.fullmatch(written):
        return float(clock[1] or 0) * 3600 + float(clock[2]) * 60 + float(clock[3])
    return written


def parse_string(value: object, name: str) -> str:
    """Parse a field that must be text, accepting a number that was written without quotes."""
    if type(value) not in (str, int, float):
        raise InputError(f"`{name}` must be text in quotes, not {json.dumps(value)[:40]}.")
    return str(value)


def parse_channel(value: object) -> int | None:
    """Parse a channel's index, which counts from 0. An empty one is None."""
    if value is None or value == "":
        return None
    if not re.fullmatch(r"[0-9]{1,4}(\.0)?", str(value).strip()):
        raise InputError(f"`{CHANNEL_KEY}` must be a whole number from 0 up, not {str(value)[:40]}.")
    return int(float(str(value)))


def parse_row(line: str) -> dict[str, Any]:
    """Parse a line of JSON Lines, which must hold exactly one object."""
    try:
        row, end = _DECODER.raw_decode(line := line.strip())  # a third faster than json.loads
    except json.JSONDecodeError as error:
        raise InputError(
            f"not valid JSON ({error.msg}: column {error.colno}). Write one whole object a line."
        ) from error
    except (ValueError, RecursionError) as error:
        raise InputError("the JSON is nested too deeply, or holds an endless number.") from error
    if not isinstance(row, dict) or end < len(line):
        raise InputError('expected one object a line, like {"audio_filepath": "a.wav", "text": "yes"}.')
    return row
