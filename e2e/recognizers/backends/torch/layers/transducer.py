"""A transducer's losses, and its predictor and joiner as a `TransducerModel`."""

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from e2e.decoding.base import LossInputs
from e2e.decoding.transducer import TransducerHead
from e2e.models.heads.transducer import Transducer
from e2e.models.heads.transducer_loss import Targets, additive_loss, pruned_loss, transducer_loss
from e2e.models.objective import Objective
from e2e.recognizers.backends.torch.layers.base import Layers, as_array

_ADDITIVE_SHARE = 0.25
_WARM_UP = 0.05  # the share of training before the additive joiner's band can be trusted


class TransducerLayers(Layers):
    part: Transducer
    head = TransducerHead

    def losses(self, lesson: LossInputs, objective: Objective) -> tuple[Tensor, Tensor]:
        layers, blank, (memory, frames, tokens, counts, progress, _) = (
            self.part,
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

    def hear(self, memory: Tensor, frames: Tensor) -> tuple[Tensor, Tensor]:
        return self.part.hear(memory), frames

    @property
    def state_size(self) -> int:
        return self.part.predictor.state_size

    @property
    def context(self) -> int:
        return self.part.predictor.context

    @torch.inference_mode()
    def predict(self, tokens: np.ndarray, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        predicted, after = self.part.predict(self._tensor(tokens), self._tensor(states))
        return as_array(predicted), as_array(after)

    @torch.inference_mode()
    def join(self, heard: np.ndarray, predicted: np.ndarray) -> np.ndarray:
        return as_array(self.part.join(self._tensor(heard), self._tensor(predicted)))
