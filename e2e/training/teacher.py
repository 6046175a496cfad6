"""An HMM as a teacher: its alignment of a transcript names a state for every frame of the audio."""

from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from e2e.audio.reading import Clip
from e2e.baselines.hmm import HmmConfig, train_hmm
from e2e.baselines.hmm.gmm import moments
from e2e.baselines.hmm.recognizer import HmmRecognizer
from e2e.baselines.hmm.training import BEAM
from e2e.baselines.hmm.trellis import viterbi
from e2e.data.cache import AudioCache, cached_array
from e2e.data.manifest import Utterance, read_manifest
from e2e.data.workspace import content_digest
from e2e.frontend.classic.endpoints import speech_span
from e2e.recognizers.loading import load_recognizer
from lm.support.errors import InputError

NO_STATE = -1
STATE, WORDS = 0, 1
MOST_HOURS = 1.5  # enough for good alignments, and trained in a minute


def own_hmm(manifest: Path, lexicon: Path | None, cache: Path) -> Path:
    """The file of an HMM for a training set, trained unless the `cache` folder has it."""
    path = cache / f"hmm-{content_digest(filter(None, [manifest, lexicon]))}.e2e"
    if not path.exists():
        train_hmm(read_manifest(manifest), lexicon, HmmConfig(max_hours=MOST_HOURS)).save(path)
    return path


class Teacher:
    """Aligns each utterance when training first meets it, and keeps the result in the `cache` folder."""

    def __init__(self, model: Path, cache: Path) -> None:
        hmm = load_recognizer(model)
        if not isinstance(hmm, HmmRecognizer):
            raise InputError(f"{model}: is not an HMM. Train one with e2e baseline hmm.")
        self.hmm, self.size = hmm, hmm.model.tying.size
        self.cache, self._digest = cache, content_digest([model])

    def states(self, utterance: Utterance) -> np.ndarray:
        """[steps, 2], evenly from the clip's start to its end. The column STATE has NO_STATE where the HMM
        cannot tell. WORDS is 0 except where the clip may be cut: there it counts the words to the next."""

        def align() -> np.ndarray:
            clip = Clip(AudioCache(self.cache, self.hmm.sample_rate).samples(utterance))
            states, owners = self._align(clip, utterance.text.split())
            return np.stack([states, _cuts(owners, len(utterance.text.split()))], axis=1)

        return cached_array(self.cache, utterance, (self._digest, utterance.text, WORDS), align)

    def _align(self, clip: Clip, words: list[str]) -> tuple[np.ndarray, np.ndarray]:
        """Each step's senone and the number of its word. For speed, the HMM adapts to no speaker."""
        hmm, model = self.hmm, self.hmm.model
        config = model.frontend.config
        steps = round(len(clip.samples) / hmm.sample_rate / config.frame_seconds)
        found = np.full((2, steps), NO_STATE, np.int32)
        features = model.frontend.features(model.frontend.statics([clip], hmm.sample_rate)[0])
        split = [model.lexicon.split(hmm.normalizer(word)) for word in words]
        parts = [part for word in split for part in word]
        if all(map(model.lexicon.spell_or_stand_in, parts)):
            graph, scorer = model.graph(parts), (model.unadapted or model.gmm).scorer
            if len(features) >= graph.shortest:
                senones = model.tying.senones(graph.contexts)
                path = viterbi(graph, senones, scorer, moments(features), BEAM).occupancy.states
                owners = np.append(np.repeat(np.arange(len(words)), list(map(len, split))), NO_STATE)
                first = speech_span(clip.samples, hmm.sample_rate, config).start if config.endpoint_db else 0
                covered = found[:, first + 1 :][:, : len(path)]
                covered[:] = np.stack([senones[path], owners[graph.words[path]]])[:, : covered.shape[1]]
        return found[0], found[1]


def _cuts(owners: np.ndarray, words: int) -> np.ndarray:
    """A pause is shared between its neighbours."""
    spoken = np.flatnonzero(owners != NO_STATE)
    changes = np.flatnonzero(np.diff(owners[spoken]))
    counts = np.zeros(len(owners), np.int32)
    if len(counts):
        places = (spoken[changes] + spoken[changes + 1] + 1) // 2
        counts[[0, *places]] = np.diff([0, *owners[spoken[changes + 1]], words])
    return counts


def frame_losses(log_probs: Tensor, frames: Tensor, states: Tensor, steps: Tensor) -> Tensor:
    """[batch] cross-entropies, summed over the frames of `log_probs` [batch, frames, states].

    The teacher's `states` [batch, steps] span each utterance evenly, at any tempo.
    """
    share = (torch.arange(states.shape[1], device=states.device) + 0.5) / steps[:, None]
    frame = (share * frames[:, None]).long().minimum(frames[:, None] - 1)
    found = log_probs.flatten(1).gather(1, frame * log_probs.shape[2] + states.clamp(min=0))
    known = (share < 1) & (states != NO_STATE)
    return -(found * known).sum(1) * frames / steps.clamp(min=1)
