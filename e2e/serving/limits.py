"""Resource limits, and the quotas that enforce them."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, fields
from typing import Any

from e2e.search.hotword_list import MAX_HOTWORD_CHARACTERS, MAX_HOTWORDS, brief
from e2e.web.errors import ApiError
from lm.support.errors import InputError

_MAX_LANGUAGES = 100
_MAX_LANGUAGE_CHARACTERS = 50


def _limit(default: float, description: str) -> Any:
    return field(default=default, metadata={"help": description})


@dataclass(frozen=True)
class Limits:
    """The server's resource limits. Each field is also a flag of ``e2e serve``."""

    max_megabytes: float = _limit(100, "the largest upload")
    max_minutes: float = _limit(120, "the longest audio in an upload")
    max_queue: int = _limit(32, "the most uploads that may be queued or in progress")
    max_streams: int = _limit(32, "the most concurrent live streams")
    idle_seconds: float = _limit(30, "the timeout for a client that sends nothing, in an upload or a stream")
    grace_seconds: float = _limit(5, "how long live streams may continue after SIGTERM")

    def __post_init__(self) -> None:
        for limit in fields(self):
            if not 0 < (value := getattr(self, limit.name)) < math.inf:
                raise InputError(f"--{limit.name.replace('_', '-')} must be a number above 0, not {value}.")

    @property
    def max_bytes(self) -> int:
        return round(self.max_megabytes * 1e6)


@dataclass
class Quota:
    """A counted resource that all clients share. A request for more than is left fails, and never waits."""

    name: str
    size: int
    used: int = 0

    def check(self, amount: int = 1) -> None:
        """Raise a 429 error if less than `amount` is left."""
        if self.used + amount > self.size:
            message = f"The server is at its limit of {self.size:,} {self.name}. Try again soon."
            raise ApiError(message, "rate_limit_exceeded", 429)

    @contextmanager
    def reserve(self, amount: int = 1) -> Iterator[Callable[[int], None]]:
        """Reserve `amount` until the block ends. The block gets a function with which to reserve more."""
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


def check_phrases(phrases: Sequence[str]) -> None:
    """Raise InputError if a request has too many phrases for contextual biasing, or one that is too long."""
    if len(phrases) > MAX_HOTWORDS:
        raise InputError(f"A request may have at most {MAX_HOTWORDS:,} keywords or phrases.")
    for number, phrase in enumerate(phrases, 1):
        if len(phrase) > MAX_HOTWORD_CHARACTERS:
            raise InputError(
                f"Keyword {number}, {brief(phrase)}, has more than {MAX_HOTWORD_CHARACTERS} characters. "
                "Send each word or phrase as an item of its own."
            )


def check_languages(names: Sequence[str]) -> None:
    """Raise InputError if a request names too many languages, or has a whole text in place of a name."""
    if len(names) > _MAX_LANGUAGES:
        raise InputError(f"A request may name at most {_MAX_LANGUAGES} languages.")
    for name in names:
        if len(name) > _MAX_LANGUAGE_CHARACTERS:
            raise InputError(f"{brief(name)} is not a language. Send a code such as fr.")
