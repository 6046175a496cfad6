"""HMM forced alignments as frame-level targets.

An HMM aligns each transcript with its audio, which gives a senone for every frame. The encoder learns
to predict the senones through an auxiliary cross-entropy loss. The alignment also gives the word
boundaries at which `e2e.training.recutting` cuts.
"""

from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from e2e.audio.reading import Clip
from e2e.baselines.hmm import HmmConfig, train_hmm
from e2e.baselines.hmm.gmm import moments
from e2e.baselines.hmm.graph import UNIT
from e2e.baselines.hmm.recipe import MAX_HMM_TRAINING_HOURS
from e2e.baselines.hmm.recognizer import HmmRecognizer
from e2e.baselines.hmm.training import ALIGNMENT_BEAM_NATS
from e2e.baselines.hmm.trellis import viterbi
from e2e.data.cache import AudioCache, cached_array
from e2e.data.manifest import Utterance, read_manifest
from e2e.data.workspace import content_digest
from e2e.frontend.classic.endpoints import speech_span
from e2e.recognizers.loading import load_recognizer
from lm.support.errors import InputError

UNALIGNED = -1
"""In place of the senone or the word of a frame that has none."""
SENONE_COLUMN = 0
"""The column of the frame targets that holds the senone."""
WORD_COUNT_COLUMN = 1
"""The column that is 0 except at a word boundary, where it counts the words up to the next boundary."""

_CACHE_FORMAT = 2  # part of each cached alignment's key


def cached_hmm(manifest: Path, lexicon: Path | None, cache: Path) -> Path:
    """Return the file of an HMM for this training set, training it unless the `cache` folder has it."""
    path = cache / f"hmm-{content_digest(filter(None, [manifest, lexicon]))}.e2e"
    if not path.exists():
        train_hmm(read_manifest(manifest), lexicon, HmmConfig(max_hours=MAX_HMM_TRAINING_HOURS)).save(path)
    return path


class HmmTeacher:
    """Force-aligns each utterance when training first needs it, and caches the alignment on disk."""

    def __init__(self, model: Path, cache: Path) -> None:
        hmm = load_recognizer(model)
        if not isinstance(hmm, HmmRecognizer):
            raise InputError(f"{model}: is not an HMM. Train one with e2e baseline hmm.")
        self.hmm = hmm
        self.model = hmm.model.gmm_system
        self.cache = cache
        self.model_digest = content_digest([model])

    @property
    def senone_count(self) -> int:
        return self.model.tying.size

    def frame_targets(self, utterance: Utterance) -> np.ndarray:
        """Return [HMM frames, 2]: the senone and the word count. The frames span the clip evenly."""
        contexts, word_counts = self.alignment(utterance)
        senones = np.full(len(contexts), UNALIGNED, np.int32)
        is_aligned = contexts[:, UNIT] != UNALIGNED
        senones[is_aligned] = self.senones(contexts[is_aligned])
        return np.stack([senones, word_counts], axis=1)

    def senones(self, contexts: np.ndarray) -> np.ndarray:
        """Return the target of each of the GMM system's contexts [frames, 5]."""
        return self.model.tying.senones(contexts)

    def alignment(self, utterance: Utterance) -> tuple[np.ndarray, np.ndarray]:
        """Return each HMM frame's context [frames, 5] and word count [frames]."""

        def align() -> np.ndarray:
            words = utterance.text.split()
            aligned = self._force_align(self._clip(utterance), words)
            aligned[:, -1] = _word_counts(aligned[:, -1], len(words))
            return aligned

        rows = cached_array(self.cache, utterance, (self.model_digest, utterance.text, _CACHE_FORMAT), align)
        return rows[:, :-1], rows[:, -1]

    def features(self, utterance: Utterance) -> np.ndarray:
        """Return the features that the GMMs align, without speaker adaptation."""
        return self._features(self._clip(utterance))

    def _clip(self, utterance: Utterance) -> Clip:
        return Clip(AudioCache(self.cache, self.hmm.sample_rate).samples(utterance))

    def _features(self, clip: Clip) -> np.ndarray:
        frontend = self.model.frontend
        return frontend.features(frontend.statics([clip], self.hmm.sample_rate)[0])

    def _force_align(self, clip: Clip, words: list[str]) -> np.ndarray:
        """Return [frames, 6]: each frame's context and word number. fMLLR is skipped for speed."""
        hmm = self.hmm
        model = self.model
        config = model.frontend.config
        frames = round(len(clip.samples) / hmm.sample_rate / config.frame_seconds)
        alignment = np.full((frames, 6), UNALIGNED, np.int32)
        features = self._features(clip)
        entries_of_word = [model.lexicon.split(hmm.normalizer(word)) for word in words]
        entries = [entry for word in entries_of_word for entry in word]
        if all(map(model.lexicon.pronounce_or_garbage, entries)):
            graph = model.graph(entries)
            scorer = (model.unadapted or model.gmm).scorer
            if len(features) >= graph.min_frames:
                senones = model.tying.senones(graph.contexts)
                path = viterbi(
                    graph, senones, scorer, moments(features), ALIGNMENT_BEAM_NATS
                ).occupancy.states
                word_of_entry = np.repeat(np.arange(len(words)), list(map(len, entries_of_word)))
                word_of_entry = np.append(word_of_entry, UNALIGNED)  # silence has the entry -1
                first = speech_span(clip.samples, hmm.sample_rate, config).start if config.endpoint_db else 0
                covered = alignment[first + 1 :][: len(path)]
                path = path[: len(covered)]
                covered[:] = np.column_stack([graph.contexts[path], word_of_entry[graph.words[path]]])
        return alignment


def _word_counts(word_numbers: np.ndarray, words: int) -> np.ndarray:
    """Return the word-count column, given each frame's word. A boundary lies in the middle of a pause."""
    spoken = np.flatnonzero(word_numbers != UNALIGNED)
    changes = np.flatnonzero(np.diff(word_numbers[spoken]))
    counts = np.zeros(len(word_numbers), np.int32)
    if len(counts):
        boundaries = (spoken[changes] + spoken[changes + 1] + 1) // 2
        counts[[0, *boundaries]] = np.diff([0, *word_numbers[spoken[changes + 1]], words])
    return counts


def frame_cross_entropy(log_probs: Tensor, frames: Tensor, senones: Tensor, hmm_frames: Tensor) -> Tensor:
    """Return each utterance's cross-entropy against its senones, summed over the encoder's frames.

    The HMM's frames are mapped linearly onto the encoder's, so subsampling and speed perturbation fit.

    Args:
        log_probs: [batch, frames, senones]
        frames: [batch], the number of encoder frames.
        senones: [batch, HMM frames], the targets.
        hmm_frames: [batch], the number of HMM frames.
    """
    position = (torch.arange(senones.shape[1], device=senones.device) + 0.5) / hmm_frames[:, None]  # 0 to 1
    frame = (position * frames[:, None]).long().minimum(frames[:, None] - 1)
    target_log_probs = log_probs.flatten(1).gather(1, frame * log_probs.shape[2] + senones.clamp(min=0))
    has_target = (position < 1) & (senones != UNALIGNED)
    return -(target_log_probs * has_target).sum(1) * frames / hmm_frames.clamp(min=1)
