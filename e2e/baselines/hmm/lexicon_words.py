"""Words that the pronunciation lexicon has and the n-gram lacks, which a hybrid HMM can still recognise.

They are a word class behind the n-gram's ``<unk>``. A character n-gram of the known words gives each
word's probability within the class, so inflections of known words are the likeliest.
"""

import math

import numpy as np

from e2e.baselines.hmm.decoding_lm import words_of
from e2e.baselines.hmm.lexicon import Lexicon
from e2e.baselines.ngrams import estimate_ngram_quietly
from lm.ngram.model import NgramModel

_MAX_WORDS = 30_000  # of a larger lexicon, the rest are mostly rare names, and would slow the search
_SPELLING_ORDER = 7
_LETTER_BONUS_NATS = 1.0  # without it, the shortest words would be the likeliest
_SPELLING_SCALE = 0.3  # which flattens the distribution, as spelling says little about a word's frequency
_MAX_OOV_PROBABILITY = 0.1
_LEXICON_COVERAGE = 0.4  # the fraction of the spoken OOV words that a large lexicon has


def lexicon_words(ngram: NgramModel, lexicon: Lexicon) -> dict[str, float]:
    """Return the likeliest of the lexicon's other words, each with log P(word) - log P(<unk>)."""
    known = words_of(ngram)
    words = sorted(word for word in lexicon.entries.keys() - known if lexicon.pronounce(word))
    if not (words and known):
        return {}
    spelling = estimate_ngram_quietly(map(list, sorted(known)), _SPELLING_ORDER)
    scores = _SPELLING_SCALE * np.array(
        [spelling.score(list(word)) + _LETTER_BONUS_NATS * len(word) for word in words]
    )
    log_probs = scores - np.logaddexp.reduce(scores)
    # Kneser-Ney smoothing sets some probability aside for OOV words, and <unk> is one word's share of it.
    # Other toolkits give <unk> all of it, which is why there is an upper limit.
    class_log_ratio = math.log(_LEXICON_COVERAGE) + min(
        math.log(len(known)), math.log(_MAX_OOV_PROBABILITY) - float(ngram.unigrams[ngram.unknown])
    )
    likeliest = np.argsort(-log_probs, kind="stable")[:_MAX_WORDS]
    return {words[number]: class_log_ratio + float(log_probs[number]) for number in likeliest}
