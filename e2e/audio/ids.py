"""Ids for recordings and utterances."""

import os


class UniqueIds:
    """Hands out each name once: a second ``take`` becomes ``take~2``."""

    def __init__(self) -> None:
        self._uses: dict[str, int] = {}

    def claim(self, name: str) -> str:
        free = name
        while free in self._uses:
            self._uses[name] += 1
            free = f"{name}~{self._uses[name]}"
        self._uses[free] = 1
        return free


def default_id(audio: str, offset: float) -> str:
    """The file's stem, and for a segment its start in milliseconds."""
    name = audio.rpartition(os.sep)[2]
    stem = name.rpartition(".")[0] or name
    return f"{stem}-{round(offset * 1000):08}" if offset else stem
