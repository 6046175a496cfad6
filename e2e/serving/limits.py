"""How much the server takes on."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, fields
from typing import Any

from e2e.serving.errors import Refusal
from lm.support.errors import InputError


def _limit(default: float, description: str) -> Any:
    return field(default=default, metadata={"help": description})


@dataclass(frozen=True)
class Limits:
    max_megabytes: float = _limit(100, "the size of an upload")
    max_minutes: float = _limit(120, "the length of an upload's audio")
    max_queue: int = _limit(32, "uploads that wait or are being transcribed")
    max_streams: int = _limit(32, "live streams")
    idle_seconds: float = _limit(30, "how long a client may send nothing, in an upload or a stream")
    grace_seconds: float = _limit(5, "how long live streams may go on after SIGTERM")

    def __post_init__(self) -> None:
        for limit in fields(self):
            if not 0 < (value := getattr(self, limit.name)) < math.inf:
                raise InputError(f"--{limit.name.replace('_', '-')} must be a number above 0, not {value}.")

    @property
    def max_bytes(self) -> int:
        return round(self.max_megabytes * 1e6)


@dataclass
class Quota:
    """Something that all clients share. Whoever asks for more than is left is refused, and never waits."""

    name: str
    size: int
    used: int = 0

    def check(self, amount: int = 1) -> None:
        if self.used + amount > self.size:
            message = f"The server is at its limit of {self.size:,} {self.name}. Try again soon."
            raise Refusal(message, "rate_limit_exceeded", 429)

    @contextmanager
    def share(self, amount: int = 1) -> Iterator[Callable[[int], None]]:
        """Takes `amount`, and gives a function that takes more. All of it is returned at the end."""
        taken = 0

        def take(more: int) -> None:
            nonlocal taken
            self.check(more)
            self.used += more
            taken += more

        try:
            take(amount)
            yield take
        finally:
            self.used -= taken
