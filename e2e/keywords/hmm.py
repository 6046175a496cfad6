"""Lattice-based keyword spotting with an HMM."""

import logging
import math
from collections.abc import Sequence
from dataclasses import replace

from e2e.baselines.hmm.decoder import DecodingGraph
from e2e.baselines.hmm.recognizer import HmmEncodedClip, HmmRecognizer
from e2e.hypothesis import Hypothesis, Word
from e2e.keywords.phrases import Keyword
from lm.support.errors import InputError, abbreviated_list

log = logging.getLogger(__name__)

_MIN_UNIGRAM_PROBABILITY = 1e-4  # the floor on the unigram probability of each word of a keyword


class LatticeSpotter:
    """A `Spotter` that searches an HMM's word lattice. A hit's confidence is its lattice posterior.

    The keywords' words are added to the vocabulary first, so none is out of vocabulary.
    """

    def __init__(self, recognizer: HmmRecognizer, keywords: Sequence[Keyword]) -> None:
        decoder = recognizer.decoder(recognizer.settings)
        model = recognizer.model
        phrases = [
            (keyword.text, model.lexicon.split(form)) for keyword in keywords for form in keyword.forms
        ]
        keyword_words = {
            word for _, words in phrases if all(map(model.lexicon.pronounce, words)) for word in words
        }
        language = decoder.space.language.with_boosted_words(
            keyword_words, math.log(_MIN_UNIGRAM_PROBABILITY)
        )
        if language.words == decoder.space.language.words:
            self._decoder = replace(decoder, space=replace(decoder.space, language=language))
        else:
            self._decoder = replace(decoder, space=DecodingGraph.of(language, model))
        word_ids = {word: number for number, word in enumerate(language.words)}
        self._phrases = [
            (text, [word_ids[word] for word in words])
            for text, words in phrases
            if word_ids.keys() >= set(words)
        ]
        searchable = {text for text, _ in self._phrases}
        if unspellable := [keyword.text for keyword in keywords if keyword.text not in searchable]:
            cause = "the grammar" if recognizer.settings.grammar else f"the model's {model.lexicon.kind}"
            names = abbreviated_list(unspellable)
            report = f"These keywords cannot be spelled with {cause}, so they cannot be found: {names}."
            if not searchable:
                raise InputError(report)
            log.warning(report)

    def __call__(self, encoded: HmmEncodedClip) -> tuple[Hypothesis, list[Word]]:
        lattice = self._decoder.lattice(encoded.inputs)
        times = encoded.times.tolist()
        hits = [
            Word(text, times[start], times[end], posterior)
            for text, words in self._phrases
            for start, end, posterior in lattice.occurrences(words)
        ]
        return self._decoder.best(lattice, encoded.times), hits
