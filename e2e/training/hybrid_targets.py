"""The targets of a hybrid HMM, and the model that they make of a trained network."""

import logging
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from copy import deepcopy
from pathlib import Path
from zipfile import BadZipFile

import numpy as np
import torch

from e2e.baselines.hmm.corpus import even_sample
from e2e.baselines.hmm.graph import UNIT
from e2e.baselines.hmm.hybrid import HybridModel
from e2e.baselines.hmm.low_frame_rate import (
    LowFrameRateStates,
    low_frame_rate_contexts,
    low_frame_rate_topology,
)
from e2e.baselines.hmm.recognizer import HmmRecognizer
from e2e.data.manifest import Utterance
from e2e.models.heads.senones import SenoneHead
from e2e.models.network import FRAME_HEAD, Network
from e2e.training.hmm_targets import UNALIGNED, HmmTeacher
from lm.support.errors import InputError

log = logging.getLogger(__name__)

HYBRID_HMM_FILENAME = "hybrid-hmm.e2e"
_MAX_FRAME_SECONDS = 0.045  # a longer frame would be longer than many phones
_MAX_TREE_HOURS = 4.0  # of speech, on which the decision trees are grown


class HybridTeacher(HmmTeacher):
    """Gives the senones of a hybrid HMM as targets. It first aligns all `utterances`, to tie them.

    `digest` identifies the utterances in the cache.
    """

    def __init__(self, model: Path, cache: Path, utterances: Sequence[Utterance], digest: str) -> None:
        super().__init__(model, cache)
        self.states = self._cached_states(cache / f"senones-{self.model_digest}-{digest}.npz", utterances)

    @property
    def senone_count(self) -> int:
        return self.states.tying.size

    def senones(self, contexts: np.ndarray) -> np.ndarray:
        return self.states.tying.senones(low_frame_rate_contexts(self.model, contexts))

    def new_head(self, network: Network) -> SenoneHead:
        """Return an untrained head for the network, with as few frames as the HMM allows."""
        upsampling = int(np.ceil(network.frame_seconds / _MAX_FRAME_SECONDS))
        return SenoneHead(network.encoder.output_size, self.senone_count, upsampling)

    def recognizer(self, network: Network) -> HmmRecognizer:
        """Return the hybrid HMM of a network that has learnt these targets."""
        other_heads = [name for name in network.heads if name != FRAME_HEAD]
        model = HybridModel(
            self.model.lexicon,
            low_frame_rate_topology(self.model),
            self.states.tying,
            deepcopy(network.without(*other_heads)).cpu().eval(),
            self.states.log_priors,
            self.model,
        )
        recognizer = HmmRecognizer(model, self.hmm.ngram, self.hmm.sample_rate, self.hmm.normalizer)
        recognizer.clip_seconds = self.hmm.clip_seconds
        return recognizer

    def _cached_states(self, path: Path, utterances: Sequence[Utterance]) -> LowFrameRateStates:
        with suppress(OSError, ValueError, EOFError, BadZipFile):
            return LowFrameRateStates.load(path)
        log.info("Aligning the training set, to tie the states of the hybrid HMM.")
        with ThreadPoolExecutor(torch.get_num_threads()) as pool:
            is_aligned = list(pool.map(lambda each: len(self._aligned_contexts(each)) > 0, utterances))
        aligned = [each for each, fits in zip(utterances, is_aligned, strict=True) if fits]
        if not aligned:
            raise InputError(
                "The HMM can align none of the training transcripts. Is it for another language?"
            )
        states = LowFrameRateStates.estimate(
            self.model, map(self._aligned_contexts, aligned), self._tree_sample(aligned)
        )
        states.save(path)
        return states

    def _aligned_contexts(self, utterance: Utterance) -> np.ndarray:
        contexts, _ = self.alignment(utterance)
        return contexts[contexts[:, UNIT] != UNALIGNED]

    def _tree_sample(self, utterances: Sequence[Utterance]) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        seconds = sum(each.duration or 0 for each in utterances)
        for utterance in even_sample(utterances, 3600 * _MAX_TREE_HOURS / seconds):
            yield self._aligned_contexts(utterance), self.features(utterance)
