"""Ids for recordings and utterances."""

import os


class UniqueIds:
    """A set of ids that makes duplicates unique: a second ``call`` becomes ``call~2``."""

    def __init__(self) -> None:
        self._uses: dict[str, int] = {}

    def claim(self, name: str) -> str:
        """Reserve and return `name`, with a numeric suffix if it is already taken."""
        free = name
        while free in self._uses:
            self._uses[name] += 1
            free = f"{name}~{self._uses[name]}"
        self._uses[free] = 1
        return free


def default_id(audio: str, offset: float) -> str:
    """Return an utterance id made of the file's stem and, if `offset` is not 0, its start in milliseconds."""
    name = audio.rpartition(os.sep)[2]
    stem = name.rpartition(".")[0] or name
    return f"{stem}-{round(offset * 1000):08}" if offset else stem
