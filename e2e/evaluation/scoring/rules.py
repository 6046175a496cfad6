"""The rules by which `e2e score` and `e2e combine` compare texts."""

import logging
from collections.abc import Sequence

from e2e.text.equivalence import match_reference
from e2e.text.normalizer import Normalizer
from e2e.text.notices import dropped_characters_notice, unread_numerals_notice

log = logging.getLogger(__name__)


class TextRules:
    """What counts as the same text. Calling it returns a text as it is scored.

    Args:
        normalize: Apply the normaliser. Without it, only the spacing is tidied.
        language: The language whose numerals and spelling rules apply. With None, none do.
    """

    def __init__(self, normalize: bool = True, language: str | None = None) -> None:
        self._normalizer = Normalizer().for_language(language) if normalize else None
        self._language = language

    def __call__(self, text: str) -> str:
        return self._normalizer(text) if self._normalizer else " ".join(text.split())

    @property
    def rewrites_hypotheses(self) -> bool:
        """Whether `match` may do more than normalise."""
        return bool(self._normalizer and self._language)

    def match(self, hypothesis: str, reference: str) -> str:
        """Return the normalised hypothesis, in the reference's form wherever the two say the same."""
        if self._normalizer and self._language:
            return match_reference(hypothesis, reference, self._normalizer, self._language)
        return self(hypothesis)

    def warn_of_unscored_text(self, references: Sequence[str], hypotheses: Sequence[str]) -> None:
        """Warn of characters that the normaliser drops, and of numerals that cannot be read."""
        if self._normalizer:
            dropped = dropped_characters_notice(references, self._normalizer)
            for notice in filter(
                None, [dropped, unread_numerals_notice([*references, *hypotheses], self._language)]
            ):
                log.warning(notice)
