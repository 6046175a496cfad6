"""Deciding a recording's language from several stretches of its speech."""

from collections import defaultdict
from collections.abc import Collection, Mapping

_CLEAR_PROBABILITY = 0.9
MIN_CLEAR_SECONDS = 3.0  # Whisper is often sure of the wrong language for a word or two


class LanguageTracker:
    """The evidence on the language of a recording or stream, which is among the `candidates` if given."""

    def __init__(self, candidates: Collection[str] = ()) -> None:
        self._candidates = candidates
        self._seconds: dict[str, float] = defaultdict(float)

    @property
    def language(self) -> str | None:
        """The language with the most speech so far, or None before there is any."""
        return max(self._seconds, key=self._seconds.__getitem__, default=None)

    def observe(self, probabilities: Mapping[str, float], seconds: float) -> None:
        """Count a stretch of speech towards each language, by its probability."""
        for code, probability in self._among_candidates(probabilities).items():
            self._seconds[code] += probability * seconds

    def language_of(self, probabilities: Mapping[str, float], seconds: float) -> str | None:
        """Return a stretch's own language if that is clear, and otherwise the recording's."""
        for code, probability in self._among_candidates(probabilities).items():
            if probability >= _CLEAR_PROBABILITY and seconds >= MIN_CLEAR_SECONDS:
                return code
        return self.language

    def _among_candidates(self, probabilities: Mapping[str, float]) -> Mapping[str, float]:
        allowed = {code: probabilities[code] for code in self._candidates if code in probabilities}
        total = sum(allowed.values())
        return {code: each / total for code, each in allowed.items()} if total else probabilities
