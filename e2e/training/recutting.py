"""New utterances from old ones: cut between words, shuffled, and joined to an even length.

A decoder then cannot learn the transcripts by heart, and has to listen. Attention finds its way in short
utterances first. And the batch has no padding to speak of, and one of few shapes.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from e2e.frontend.padding import pad
from e2e.training.speech_data import SpeechBatch
from e2e.training.teacher import WORDS

_GROWTH = 0.15  # the share of training in which new utterances grow from a quarter of their length
_PHRASE_SECONDS = 2.0  # stay together, on average


class _Word(NamedTuple):
    """With its share of the pauses. Words that the teacher could not tell apart count as one."""

    utterance: str
    text: str
    samples: Tensor
    taught: Tensor
    seconds: float


def recut(batch: SpeechBatch, seconds: float, progress: float, random: np.random.Generator) -> SpeechBatch:
    """The same words and samples. A phrase stays among its own utterance's, since those share a voice."""
    assert batch.states is not None
    taught, steps = batch.states
    words: list[_Word] = []
    for row, count in enumerate(steps.tolist()):
        own = _words(batch, row, taught[row, :count])
        phrases = np.cumsum(random.random(len(own)) < [word.seconds / _PHRASE_SECONDS for word in own])
        words += [own[n] for n in np.argsort(random.permutation(len(own) + 1)[phrases], kind="stable")]
    seconds /= 2 ** round(2 * max(0.0, 1 - progress / _GROWTH))
    durations = np.array([word.seconds for word in words])
    total = max(durations.sum(), 1e-9)
    numbers = (durations.cumsum() - durations / 2) / total * max(1, round(total / seconds)) // 1
    rows = [[words[n] for n in np.flatnonzero(numbers == number)] for number in np.unique(numbers)]
    return SpeechBatch(
        ["+".join(dict.fromkeys(word.utterance for word in row)) for row in rows],
        [" ".join(word.text for word in row if word.text) for row in rows],
        *pad([torch.cat([word.samples for word in row]) for row in rows]),
        torch.tensor([sum(word.seconds for word in row) for row in rows]),
        pad([torch.cat([word.taught for word in row]) for row in rows]),
    )


def _words(batch: SpeechBatch, row: int, taught: Tensor) -> list[_Word]:
    counts, samples = taught[:, WORDS].cpu().numpy(), batch.samples[row, : batch.lengths[row]]
    cuts, steps = np.flatnonzero(counts)[1:], max(len(counts), 1)
    texts = np.split(np.array(batch.texts[row].split(), object), np.cumsum(counts)[cuts - 1])
    sounds = samples.tensor_split((cuts * len(samples) // steps).tolist())
    step = float(batch.seconds[row]) / steps
    return [
        _Word(batch.ids[row], " ".join(text), sound, states, len(states) * step)
        for text, sound, states in zip(texts, sounds, taught.tensor_split(cuts.tolist()), strict=True)
    ]
