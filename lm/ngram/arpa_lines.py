"""The compiled loops that read and write the n-gram lines of an ARPA file, as UTF-8 bytes."""

# To numba, np.int64 is int and np.float32 a float; to mypy they differ.
# mypy: disable-error-code="arg-type, assignment, return-value"

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lm.support.jit import kernel

_TAB, _NEWLINE, _RETURN, _SPACE, _PLUS, _MINUS, _POINT, _ZERO, _NINE, _E = b"\t\n\r +-.09e"
_DECIMALS = 7
_SCALE = 10**_DECIMALS
_POWERS_OF_TEN = 10.0 ** np.arange(40)
NUMBER_BYTES = 20
"""The most bytes that a written number and the separator after it can take."""


class PackedVocabulary(NamedTuple):
    """A vocabulary as the kernels take it: unit i is the UTF-8 bytes letters[starts[i] : starts[i + 1]]."""

    letters: np.ndarray
    starts: np.ndarray

    @classmethod
    def of(cls, units: Sequence[bytes]) -> "PackedVocabulary":
        return cls(np.frombuffer(b"".join(units), np.uint8), np.cumsum([0, *map(len, units)]))


@kernel
def _is_whitespace(byte: int) -> bool:
    return byte == _SPACE or _TAB <= byte <= _RETURN


@kernel
def _skip_spaces(text: np.ndarray, at: int) -> int:
    while text[np.uint64(at)] == _SPACE or text[np.uint64(at)] == _TAB:
        at += 1
    return at


@kernel
def _hash_step(hash_value: np.uint64, byte: int) -> np.uint64:
    """One step of the FNV-1a hash."""
    return (hash_value ^ np.uint64(byte)) * np.uint64(0x100000001B3)


@kernel
def _first_slot(hash_value: np.uint64, slots: np.ndarray) -> int:
    """Return the slot of the hash table at which linear probing for this hash starts."""
    return np.int64(hash_value * np.uint64(0x9E3779B97F4A7C15) >> np.uint64(32)) & (len(slots) - 1)


@kernel
def fill_slots(vocabulary: PackedVocabulary, slots: np.ndarray) -> None:
    """Make `slots` (all -1, a power of two long) a hash table of the units' ids."""
    for unit in range(len(vocabulary.starts) - 1):
        hash_value = np.uint64(1)
        for at in range(vocabulary.starts[unit], vocabulary.starts[unit + 1]):
            hash_value = _hash_step(hash_value, vocabulary.letters[at])
        slot = _first_slot(hash_value, slots)
        while slots[slot] >= 0:
            slot = (slot + 1) & (len(slots) - 1)
        slots[slot] = unit


@kernel
def _read_unit(text: np.ndarray, at: int, vocabulary: PackedVocabulary, slots: np.ndarray) -> tuple[int, int]:
    """Return the id of the unit at offset `at`, or -1 if it is unknown, and the offset of its end."""
    letters, starts = vocabulary
    hash_value = np.uint64(1)
    end = at
    while not _is_whitespace(text[np.uint64(end)]):
        hash_value = _hash_step(hash_value, text[np.uint64(end)])
        end += 1
    slot = _first_slot(hash_value, slots)
    while slots[slot] >= 0:
        unit = slots[slot]
        start = starts[unit]
        matched_bytes = 0
        if starts[unit + 1] - start == end - at:
            while (
                at + matched_bytes < end
                and letters[np.uint64(start + matched_bytes)] == text[np.uint64(at + matched_bytes)]
            ):
                matched_bytes += 1
            if at + matched_bytes == end:
                return unit, end
        slot = (slot + 1) & (len(slots) - 1)
    return -1, end


@kernel
def _read_digits(text: np.ndarray, at: int, value: float) -> tuple[float, int]:
    """Return `value` with the digits at offset `at` appended, and the offset of their end."""
    while _ZERO <= text[np.uint64(at)] <= _NINE:
        value = value * 10 + (text[np.uint64(at)] - _ZERO)
        at += 1
    return value, at


@kernel
def _read_number(text: np.ndarray, at: int) -> tuple[float, int]:
    """Return the decimal number at offset `at`, or NaN if it is unusual, and the offset of its end."""
    sign, first = (-1, at + 1) if text[at] == _MINUS else (1, at)
    value, end = _read_digits(text, first, 0.0)
    is_number = end > first
    decimals = 0.0
    if text[end] == _POINT:
        first = end + 1
        value, end = _read_digits(text, first, value)
        decimals = end - first
    if text[end] == _E and text[end + 1] in (_PLUS, _MINUS):
        first = end + 2
        exponent, end = _read_digits(text, first, 0.0)
        is_number &= end > first
        decimals += exponent if text[first - 1] == _MINUS else -exponent
    if not (is_number and _is_whitespace(text[end]) and 0 <= decimals < len(_POWERS_OF_TEN)):
        return np.nan, end
    return sign * value / _POWERS_OF_TEN[int(decimals)], end


@kernel
def read_lines(
    text: np.ndarray,
    at: int,
    vocabulary: PackedVocabulary,
    slots: np.ndarray,
    units: np.ndarray,
    values: np.ndarray,
) -> tuple[int, int]:
    """Fill `units` [lines, order] and `values` [lines, 2] from `text`, which ends with a newline.

    Stops before the first line that is in any way unusual, which is left to the caller.
    Returns the number of lines read and where the next begins.
    """
    for line in range(len(units)):
        if at == len(text):
            return line, at
        log_prob, end = _read_number(text, _skip_spaces(text, at))
        if not -99 <= log_prob <= 0:
            return line, at
        for position in range(units.shape[1]):
            unit, end = _read_unit(text, _skip_spaces(text, end), vocabulary, slots)
            if unit < 0:
                return line, at
            units[line, position] = unit
        backoff = 0.0
        end = _skip_spaces(text, end)
        if text[end] != _NEWLINE:
            backoff, end = _read_number(text, end)
            end = _skip_spaces(text, end)
        if not abs(backoff) <= 99 or text[end] != _NEWLINE:
            return line, at
        values[line, 0] = log_prob
        values[line, 1] = backoff
        at = end + 1
    return len(units), at


@kernel
def _write_number(text: np.ndarray, at: int, value: float) -> int:
    """Write `value` in decimal without trailing zeros, and return the offset of its end."""
    scaled = np.uint64(abs(value) * _SCALE + 0.5)
    if value < 0 and scaled:
        text[at] = _MINUS
        at += 1
    end = at + _DECIMALS + 2
    whole = scaled // np.uint64(10 * _SCALE)
    while whole:
        whole //= np.uint64(10)
        end += 1
    for place in range(end - 1, at - 1, -1):
        if place == end - 1 - _DECIMALS:
            text[place] = _POINT
        else:
            text[place] = np.uint64(_ZERO) + scaled % np.uint64(10)
            scaled //= np.uint64(10)
    while text[end - 1] == _ZERO:
        end -= 1
    return end - (text[end - 1] == _POINT)


@kernel
def write_lines(text: np.ndarray, vocabulary: PackedVocabulary, units: np.ndarray, values: np.ndarray) -> int:
    """Write n-gram lines into `text`, which must be long enough, and return the number of bytes written."""
    letters, starts = vocabulary
    at = np.int64(0)
    for line in range(len(units)):
        at = _write_number(text, at, values[line, 0])
        for position in range(units.shape[1]):
            text[at] = _SPACE if position else _TAB
            at += 1
            for letter in range(starts[units[line, position]], starts[units[line, position] + 1]):
                text[np.uint64(at)] = letters[np.uint64(letter)]
                at += 1
        if values[line, 1] != 0:
            text[at] = _TAB
            at = _write_number(text, at + 1, values[line, 1])
        text[at] = _NEWLINE
        at += 1
    return at
