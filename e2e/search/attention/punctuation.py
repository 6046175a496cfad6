"""A decoder puts capitals and punctuation into plain transcripts, and may change nothing else."""

from collections.abc import Generator, Sequence
from itertools import compress

import numpy as np

from e2e.search.attention.stepping import Selection, Stepper
from e2e.text.normalizer import Normalizer
from e2e.text.vocabulary import Vocabulary

_MARKS = {mark.encode() for mark in ",.?!;،؟।"}
_PLAIN = Normalizer()

Writing = Generator[int, np.ndarray, None]
"""It is sent the logits of each next token, and answers with the token that it takes."""


def punctuate(
    stepper: Stepper[np.ndarray],
    prompts: np.ndarray,
    vocabulary: Vocabulary,
    texts: Sequence[str],
    most_tokens: int,
) -> list[str]:
    """A text that would outgrow `most_tokens` stays as it is."""
    marks = [[token] for token, spelling in enumerate(vocabulary.spellings) if spelling in _MARKS]
    writings = [_writing(text.split(), vocabulary, marks) for text in texts]
    for writing in writings:
        next(writing)
    written: list[list[int]] = [[] for _ in texts]
    results, going, tokens = list(texts), list(range(len(texts))), prompts
    for _ in range(most_tokens):
        for row, logits in zip(going, stepper.step(tokens)[:, 0], strict=True):
            if (token := writings[row].send(logits)) == vocabulary.end:
                results[row] = vocabulary.decode(written[row])
            written[row].append(token)
        goes_on = [written[row][-1] != vocabulary.end for row in going]
        if not (going := list(compress(going, goes_on))):
            break
        tokens = np.array([written[row][-1:] for row in going])
        kept = None if all(goes_on) else np.flatnonzero(goes_on)
        stepper.reorder(Selection(kept, np.zeros_like(tokens), tokens))
    return results


def _writing(words: Sequence[str], vocabulary: Vocabulary, marks: list[list[int]]) -> Writing:
    """Each word comes with or without a capital, and perhaps after a mark. Their first tokens decide."""
    logits = yield -1  # to get started
    forms = [
        [vocabulary.encode(form) for form in (word, word.capitalize()) if _PLAIN(form) == _PLAIN(word)]
        for word in words
    ]
    for place, wanted in enumerate([*forms, [[vocabulary.end]]]):
        for choices in (wanted + marks * bool(place), wanted):
            chosen = choices[logits[[tokens[0] for tokens in choices]].argmax()]
            for token in chosen:
                logits = yield token
            if chosen in wanted:
                break
