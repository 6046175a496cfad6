"""The acoustic model of a hybrid HMM (Bourlard and Morgan, 1994), whose network scores the senones."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, cast

import numpy as np
import torch

from e2e.baselines.hmm.acoustics import AcousticModel, HmmSet
from e2e.baselines.hmm.gmm import SenoneScorer, pad_to_lanes
from e2e.baselines.hmm.network import softmax_scorer_weights
from e2e.frontend.padding import pad
from e2e.models.heads.senones import SenoneHead
from e2e.models.network import FRAME_HEAD, Network

ACOUSTIC_SCALE = 0.5
"""The scale of the log-likelihoods. MMI training uses it too, after which an LM weight near 1 is right."""
_DELAYS = (-1 / 3, 0, 1 / 3)  # in frames of the encoder


@dataclass(frozen=True)
class HybridModel(HmmSet):
    """HMMs at a low frame rate, with a network that reads the waveform.

    A senone's score is its scaled likelihood, log P(senone | frame) - log P(senone). As in MMI training,
    staying in a state and leaving it cost nothing.

    Attributes:
        network: A frontend, an encoder and a `SenoneHead`, on the CPU and in evaluation mode.
        aligner: The GMM system whose alignments the network learnt from. Recognition does not use it.
    """

    network: Network
    log_priors: np.ndarray
    aligner: AcousticModel

    @staticmethod
    def restored_network(blueprint: dict[str, Any], weights: Mapping[str, np.ndarray]) -> Network:
        """Rebuild a network from its stored config and weights."""
        with torch.random.fork_rng(devices=[]):
            network = Network.from_blueprint(blueprint)
        network.load_state_dict({name: torch.tensor(array) for name, array in weights.items()})
        return network.eval()

    @property
    def gmm_system(self) -> AcousticModel:
        return self.aligner

    @property
    def scale(self) -> float:
        return ACOUSTIC_SCALE

    @property
    def frame_seconds(self) -> float:
        return self.network.frame_seconds / self._head.upsampling

    @cached_property
    def scorer(self) -> SenoneScorer:
        biases, slopes = softmax_scorer_weights(self._head.output, torch.tensor(self.log_priors))
        transitions = np.zeros(len(biases))
        return SenoneScorer(np.arange(len(biases) + 1), biases, slopes, transitions, transitions)

    @torch.inference_mode()
    def inputs(self, samples: np.ndarray) -> np.ndarray:
        """Return what `scorer` takes: each frame's bottleneck and the log of its softmax denominator.

        Subsampling is not shift-invariant. So the bottleneck is averaged over copies of the audio that are
        delayed by fractions of a frame, which is test-time augmentation.
        """
        waveform = torch.tensor(samples, dtype=torch.float32)
        frame_samples = self.network.frame_seconds * self.network.frontend.sample_rate
        outputs = []
        for delay in _DELAYS:
            memory, _ = self.network(*pad([_delayed(waveform, round(delay * frame_samples))]))
            outputs.append(_delayed(self._head.bottleneck(memory)[0], -round(delay * self._head.upsampling)))
        states = torch.stack(outputs).mean(0)
        return pad_to_lanes(torch.column_stack([states, self._head.output(states).logsumexp(dim=1)]).numpy())

    @property
    def _head(self) -> SenoneHead:
        return cast(SenoneHead, self.network.heads[FRAME_HEAD])


def _delayed(rows: torch.Tensor, delay: int) -> torch.Tensor:
    """Return as many rows, each `delay` places later. The first or the last row fills the gap."""
    return rows[(torch.arange(len(rows)) - delay).clamp(0, max(len(rows) - 1, 0))]
