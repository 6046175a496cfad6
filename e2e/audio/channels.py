"""A recording's channels: mixing them, and the names that corpora give them."""

import re

import numpy as np

_SIDES = {"a": 0, "l": 0, "left": 0, "b": 1, "r": 1, "right": 1}
_NUMBERED = re.compile(r"(?:ch(?:an(?:nel)?)?[ _-]?)?([0-9]{1,3})(?:[.,]0+)?")
_CANCELLED = 0.25
"""A mix with less than this share of the power that unrelated channels would leave has cancelled itself."""


def mix(channels: np.ndarray) -> np.ndarray:
    """The mean of ``[channels, time]``. Where that cancels, those wired the other way round are turned."""
    if len(channels) == 1:
        return channels[0]
    with np.errstate(all="ignore"):  # samples that are not finite are reported later
        mean = channels.mean(axis=0)
        power = np.einsum("ct,ct->", channels, channels) / len(channels) ** 2
        if np.einsum("t,t->", mean, mean) < _CANCELLED * power:
            opposed = np.einsum("ct,t->c", channels, channels[0]) < 0
            return np.where(opposed[:, None], -channels, channels).mean(axis=0)
    return mean


def channel_name(index: int) -> str:
    """``A`` and ``B``, as telephone corpora call the two sides, and so on."""
    return chr(ord("A") + index) if index < 26 else str(index + 1)


def side_named(label: str) -> int | None:
    """The index that ``A`` or ``right`` stands for."""
    return _SIDES.get(label.strip().lower())


def number_named(label: str) -> int | None:
    """The number in ``1`` or ``ch2``. Whether it counts from 0 or from 1 is for the caller to tell."""
    match = _NUMBERED.fullmatch(label.strip().lower())
    return int(match[1]) if match else None
