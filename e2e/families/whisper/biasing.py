"""How much of the hotword bonus each phrase gets, by how unfamiliar it is to Whisper."""

from functools import lru_cache

from e2e.families.whisper.prompt import byte_pair_tokens
from e2e.text.vocabulary import Vocabulary

# The multiple of the hotword weight for a phrase of 1, 2, 3 and more tokens.
_SCALES = (0.2, 0.7, 1.2, 1.6)
_SHORT_LIST = 100  # phrases, up to which none gets less than the whole weight


@lru_cache(maxsize=4)
def hotword_scales(vocabulary: Vocabulary, phrases: tuple[str, ...]) -> tuple[float, ...]:
    """Return the multiple of the hotword weight that each of the normalised `phrases` gets.

    The bonus has to make up for the decoder's internal LM, which charges more for a word the more tokens it
    takes. One bonus for all would be too little for "Bragelonne", and would turn "Louise" into "Louis".
    In a short list, each phrase is likelier to be said, and there are few to be mistaken for other words.
    """

    def token_count(word: str) -> int:
        return min(len(byte_pair_tokens(vocabulary, f" {form}")) for form in (word, word.capitalize()))

    counts = (sum(map(token_count, phrase.split())) for phrase in phrases)
    least = _SHORT_LIST / max(len(phrases), _SHORT_LIST)
    return tuple(max(least, _SCALES[min(count, len(_SCALES)) - 1]) for count in counts)
