"""Downmixing to mono, and the channel labels that corpora use."""

import re

import numpy as np

_SIDE_INDICES = {"a": 0, "l": 0, "left": 0, "b": 1, "r": 1, "right": 1}
_NUMBERED_CHANNEL = re.compile(r"(?:ch(?:an(?:nel)?)?[ _-]?)?([0-9]{1,3})(?:[.,]0+)?")
_CANCELLATION_RATIO = 0.25
"""A downmix has phase cancellation if its power is below this share of what uncorrelated channels give."""


def downmix(channels: np.ndarray) -> np.ndarray:
    """Downmix [channels, time] to mono by averaging.

    If the average suffers phase cancellation, channels of inverted polarity are flipped first.
    """
    if len(channels) == 1:
        return channels[0]
    with np.errstate(all="ignore"):  # samples that are not finite are reported later
        mean = channels.mean(axis=0)
        uncorrelated_power = np.einsum("ct,ct->", channels, channels) / len(channels) ** 2
        if np.einsum("t,t->", mean, mean) < _CANCELLATION_RATIO * uncorrelated_power:
            is_inverted = np.einsum("ct,t->c", channels, channels[0]) < 0
            return np.where(is_inverted[:, None], -channels, channels).mean(axis=0)
    return mean


def channel_name(index: int) -> str:
    """Return the label of a channel: ``A`` for 0 and ``B`` for 1, as in telephone corpora, and so on."""
    return chr(ord("A") + index) if index < 26 else str(index + 1)


def parse_channel_side(label: str) -> int | None:
    """Return the channel index of a label such as ``A`` or ``right``, or None for any other label."""
    return _SIDE_INDICES.get(label.strip().lower())


def parse_channel_number(label: str) -> int | None:
    """Return the number in a label such as ``1`` or ``ch2``, or None for any other label.

    The caller must decide whether the corpus counts its channels from 0 or from 1.
    """
    match = _NUMBERED_CHANNEL.fullmatch(label.strip().lower())
    return int(match[1]) if match else None
