"""The transducer: a joiner labels each frame, in the light of what a predictor has read so far."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from e2e.hypothesis import Word
from e2e.models.heads.transducer import Transducer
from e2e.models.heads.transducer_loss import Targets, additive_loss, pruned_loss, transducer_loss
from e2e.models.objective import Objective
from e2e.recognizers.base import AlignmentMap
from e2e.recognizers.neural.encoding import Encoding
from e2e.recognizers.neural.heads.base import Guidance, Lesson
from e2e.recognizers.neural.heads.framewise import FramewiseHead
from e2e.search.labels import read_labels
from e2e.search.transducer.grid import EMIT, NEVER, occupancies
from e2e.search.transducer.joint import Joint, align, grid_of
from e2e.search.transducer.search import TransducerSearch

_ADDITIVE_SHARE = 0.25
_WARM_UP = 0.05  # the share of training before the additive joiner's band can be trusted


class TransducerHead(FramewiseHead):
    """A clip's output is what the joiner takes of its frames, [frames, hidden]."""

    layers: Transducer
    role, title, beam, lm_weight, subtracts_prior = "transducer", "transducer", 16, 0.4, True

    def losses(self, lesson: Lesson, objective: Objective) -> tuple[Tensor, Tensor]:
        layers, blank, (memory, frames, tokens, counts, progress, _) = (
            self.layers,
            self.vocabulary.blank,
            lesson,
        )
        targets = Targets(tokens, counts, frames, blank, objective.token_a_frame)
        fits = counts <= frames * targets.pace(objective.band or tokens.shape[1] + 2)
        targets = targets._replace(counts=counts * fits)
        heard, (predicted, _) = (
            layers.hear(memory),
            layers.predict(functional.pad(tokens, (1, 0), value=blank)),
        )
        additive, visits = additive_loss(layers.heard_guess(memory), layers.read_guess(predicted), targets)
        if objective.band:
            joined = pruned_loss(layers.join, heard, predicted, visits, objective.band, targets)
        else:
            joined = transducer_loss(layers.join(heard[:, :, None], predicted[:, None]), targets)
        share = max(_ADDITIVE_SHARE, 0.9 * (1 - progress / _WARM_UP)) if layers.training else 0.0
        return fits * (share * additive + (1 - share) * joined), fits

    def outputs(self, memory: Tensor, frames: Tensor) -> list[np.ndarray]:
        heard = self.layers.hear(memory).float().cpu().numpy()
        return [row[:count] for row, count in zip(heard, frames.tolist(), strict=True)]

    def prefix_search(self, guidance: Guidance) -> TransducerSearch:
        weight = guidance.settings.term_weights()["prior"]
        options = self._search_options(guidance)
        return TransducerSearch(self._joint, prior=guidance.prior, prior_weight=weight, **options)

    def log_probs(
        self, encoding: Encoding, sentences: Sequence[Sequence[int]], language: str | None
    ) -> list[float]:
        totals = (self._paths(encoding, sentence)[0] for sentence in sentences)
        return [total if total > NEVER / 2 else -np.inf for total in totals]

    def words(self, encoding: Encoding, tokens: Sequence[int], language: str | None) -> tuple[Word, ...]:
        labels = read_labels(self.vocabulary.pieces, self.vocabulary.blank)
        alignment = align(self._joint, encoding.outputs[self.role], np.array(tokens, np.int32), labels)
        return alignment.words(self.frame_seconds, alignment.evidence)

    def picture(self, encoding: Encoding, tokens: Sequence[int], language: str | None) -> AlignmentMap:
        return AlignmentMap(
            "transducer", self._paths(encoding, tokens)[1][EMIT, :, :-1].T, self._names(tokens)
        )

    @property
    def _joint(self) -> Joint:
        return _TorchJoint(self.layers)

    def _paths(self, encoding: Encoding, tokens: Sequence[int]) -> tuple[float, np.ndarray]:
        grid = grid_of(self._joint, encoding.outputs[self.role], tokens, self.vocabulary.blank)
        return occupancies(grid, True)


@dataclass(frozen=True)
class _TorchJoint:
    layers: Transducer

    @property
    def state_size(self) -> int:
        return self.layers.predictor.state_size

    @property
    def context(self) -> int:
        return self.layers.predictor.context

    @torch.inference_mode()
    def predict(self, tokens: np.ndarray, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        predicted, after = self.layers.predict(self._tensor(tokens), self._tensor(states))
        return predicted.float().cpu().numpy(), after.float().cpu().numpy()

    @torch.inference_mode()
    def join(self, heard: np.ndarray, predicted: np.ndarray) -> np.ndarray:
        return self.layers.join(self._tensor(heard), self._tensor(predicted)).cpu().numpy()

    def _tensor(self, array: np.ndarray) -> Tensor:
        return torch.from_numpy(array).to(self.layers.output.weight.device)
