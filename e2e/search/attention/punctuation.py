"""Restores capitals and punctuation by constrained greedy decoding, which cannot change the words."""

from collections.abc import Generator, Sequence
from itertools import compress

import numpy as np

from e2e.search.attention.stepping import Selection, Stepper
from e2e.text.normalizer import Normalizer
from e2e.text.vocabulary import Vocabulary

_MARKS = {mark.encode() for mark in ",.?!;،؟।"}
_NORMALIZE = Normalizer()

TokenChooser = Generator[int, np.ndarray, None]
"""A coroutine that is sent the logits of each next token, and yields the token that it chooses."""


def punctuate(
    stepper: Stepper[np.ndarray],
    prompts: np.ndarray,
    vocabulary: Vocabulary,
    texts: Sequence[str],
    most_tokens: int,
) -> list[str]:
    """Return plain `texts` with the capitals and punctuation that the decoder prefers.

    `prompts` [batch, tokens] start the decoder. A text that would need over `most_tokens` is returned
    unchanged.
    """
    marks = [[token] for token, spelling in enumerate(vocabulary.spellings) if spelling in _MARKS]
    choosers = [_choose_tokens(text.split(), vocabulary, marks) for text in texts]
    for chooser in choosers:
        next(chooser)
    outputs: list[list[int]] = [[] for _ in texts]
    results = list(texts)
    active = list(range(len(texts)))
    tokens = prompts
    for _ in range(most_tokens):
        for row, logits in zip(active, stepper.step(tokens)[:, 0], strict=True):
            if (token := choosers[row].send(logits)) == vocabulary.end:
                results[row] = vocabulary.decode(outputs[row])
            outputs[row].append(token)
        continues = [outputs[row][-1] != vocabulary.end for row in active]
        if not (active := list(compress(active, continues))):
            break
        tokens = np.array([outputs[row][-1:] for row in active])
        kept = None if all(continues) else np.flatnonzero(continues)
        stepper.reorder(Selection(kept, np.zeros_like(tokens), tokens))
    return results


def _choose_tokens(words: Sequence[str], vocabulary: Vocabulary, marks: list[list[int]]) -> TokenChooser:
    """Choose the tokens of `words`: each word with or without a capital, and perhaps a mark after it.

    The choice between alternatives goes by the logit of their first tokens.
    """
    logits = yield -1  # primes the coroutine
    forms = [
        [
            vocabulary.encode(form)
            for form in (word, word.capitalize())
            if _NORMALIZE(form) == _NORMALIZE(word)
        ]
        for word in words
    ]
    for position, word_forms in enumerate([*forms, [[vocabulary.end]]]):
        # The first choice may be a mark, except before the first word. After a mark the word must follow.
        first_choices = word_forms + marks if position > 0 else word_forms
        for choices in (first_choices, word_forms):
            chosen = choices[logits[[tokens[0] for tokens in choices]].argmax()]
            for token in chosen:
                logits = yield token
            if chosen in word_forms:
                break
