"""Cut-and-splice augmentation: utterances are cut at word boundaries, and the phrases shuffled and joined.

The decoder then cannot memorise the transcripts, and must attend to the audio. The new utterances start
short and grow, a curriculum that helps attention to align. They are also of nearly equal length, so a batch
has little padding and one of few shapes.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from e2e.frontend.padding import pad
from e2e.training.hmm_targets import WORD_COUNT_COLUMN
from e2e.training.speech_data import SpeechBatch

_CURRICULUM_SHARE = 0.15  # of training, after which the new utterances have their full length
_CURRICULUM_DOUBLINGS = 2  # of that length, so they start at a quarter
_MEAN_PHRASE_SECONDS = 2.0  # the words of a phrase stay in order


class _WordClip(NamedTuple):
    """A word with half of the pause on either side. Words with no known boundary between them are one."""

    utterance_id: str
    text: str
    samples: Tensor
    frame_targets: Tensor
    seconds: float


def recut(batch: SpeechBatch, seconds: float, progress: float, random: np.random.Generator) -> SpeechBatch:
    """Return a batch of the same words and samples, in new utterances of about `seconds`.

    Phrases are shuffled only within their own utterance, since those share a speaker.
    `progress` is the share of training that is done.
    """
    assert batch.frame_targets is not None
    frame_targets, hmm_frames = batch.frame_targets
    words: list[_WordClip] = []
    for row, count in enumerate(hmm_frames.tolist()):
        words += _shuffle_phrases(_cut_into_words(batch, row, frame_targets[row, :count]), random)
    seconds /= 2 ** round(_CURRICULUM_DOUBLINGS * max(0.0, 1 - progress / _CURRICULUM_SHARE))
    durations = np.array([word.seconds for word in words])
    total = max(durations.sum(), 1e-9)
    # Divide the batch's time evenly, and give each word to the row in which its middle falls.
    row_of_word = (durations.cumsum() - durations / 2) / total * max(1, round(total / seconds)) // 1
    rows = [[words[n] for n in np.flatnonzero(row_of_word == row)] for row in np.unique(row_of_word)]
    return SpeechBatch(
        ["+".join(dict.fromkeys(word.utterance_id for word in row)) for row in rows],
        [" ".join(word.text for word in row if word.text) for row in rows],
        *pad([torch.cat([word.samples for word in row]) for row in rows]),
        torch.tensor([sum(word.seconds for word in row) for row in rows]),
        pad([torch.cat([word.frame_targets for word in row]) for row in rows]),
    )


def _shuffle_phrases(words: list[_WordClip], random: np.random.Generator) -> list[_WordClip]:
    starts_phrase = random.random(len(words)) < [word.seconds / _MEAN_PHRASE_SECONDS for word in words]
    phrase_of_word = np.cumsum(starts_phrase)
    place_of_phrase = random.permutation(len(words) + 1)
    return [words[n] for n in np.argsort(place_of_phrase[phrase_of_word], kind="stable")]


def _cut_into_words(batch: SpeechBatch, row: int, frame_targets: Tensor) -> list[_WordClip]:
    word_counts = frame_targets[:, WORD_COUNT_COLUMN].cpu().numpy()
    samples = batch.samples[row, : batch.lengths[row]]
    boundaries = np.flatnonzero(word_counts)[1:]  # in HMM frames
    hmm_frames = max(len(word_counts), 1)
    frame_seconds = float(batch.seconds[row]) / hmm_frames
    texts = np.split(np.array(batch.texts[row].split(), object), np.cumsum(word_counts)[boundaries - 1])
    clips = samples.tensor_split((boundaries * len(samples) // hmm_frames).tolist())
    word_targets = frame_targets.tensor_split(boundaries.tolist())
    return [
        _WordClip(batch.ids[row], " ".join(text), clip, targets, len(targets) * frame_seconds)
        for text, clip, targets in zip(texts, clips, word_targets, strict=True)
    ]
