"""Keywords in an HMM's word lattices."""

import logging
import math
from collections.abc import Sequence
from dataclasses import replace

from e2e.baselines.hmm.decoder import SearchSpace
from e2e.baselines.hmm.recognizer import Encoded, HmmRecognizer
from e2e.hypothesis import Hypothesis, Word
from e2e.keywords.phrases import Keyword
from lm.support.errors import InputError, some

log = logging.getLogger(__name__)

_LEAST_PROBABILITY = 1e-4  # of a keyword's words: that somebody asks for them makes them likelier


class LatticeSpotter:
    """The keywords' words join the vocabulary. A hit's confidence is the posterior of its paths."""

    def __init__(self, recognizer: HmmRecognizer, keywords: Sequence[Keyword]) -> None:
        decoder, model = recognizer.decoder(recognizer.settings), recognizer.model
        phrases = [
            (keyword.text, model.lexicon.split(form)) for keyword in keywords for form in keyword.forms
        ]
        wanted = {word for _, words in phrases if all(map(model.lexicon.spell, words)) for word in words}
        language = decoder.space.language.favouring(wanted, math.log(_LEAST_PROBABILITY))
        if language.words == decoder.space.language.words:
            self._decoder = replace(decoder, space=replace(decoder.space, language=language))
        else:
            self._decoder = replace(decoder, space=SearchSpace.of(language, model))
        numbers = {word: number for number, word in enumerate(language.words)}
        self._phrases = [
            (text, [numbers[word] for word in words])
            for text, words in phrases
            if numbers.keys() >= set(words)
        ]
        found = {text for text, _ in self._phrases}
        if lost := [keyword.text for keyword in keywords if keyword.text not in found]:
            cause = "the grammar" if recognizer.settings.grammar else f"the model's {model.lexicon.kind}"
            report = f"These keywords cannot be spelled with {cause}, so they cannot be found: {some(lost)}."
            if not found:
                raise InputError(report)
            log.warning(report)

    def __call__(self, encoded: Encoded) -> tuple[Hypothesis, list[Word]]:
        lattice, times = self._decoder.lattice(encoded.inputs), encoded.times.tolist()
        hits = [
            Word(text, times[start], times[end], posterior)
            for text, words in self._phrases
            for start, end, posterior in lattice.occurrences(words)
        ]
        return self._decoder.best(lattice, encoded.times), hits
