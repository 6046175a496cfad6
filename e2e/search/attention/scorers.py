"""The sources of knowledge that the attention search adds up. Each serves one batch of utterances."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from e2e.search.attention.stepping import Selection, Stepper
from e2e.search.fusion import Fusion
from lm.neural.model import BOUNDARY, NeuralModel

NEVER = -1e4  # stands in for log 0, which a weight of 0 would turn into NaN
_HOPELESS, _HOPEFUL_A_BEAM = 12.0, 8


class Scorer(Protocol):
    """Scores are CPU tensors of natural logs, for one step alone."""

    def start(self, batch: int) -> None:
        """Begin with one empty beam for each utterance."""

    def score(self, so_far: Tensor) -> Tensor:
        """[batch, beam, columns] for adding each of the search's choices, as a rule every token.

        `so_far` is what the earlier scorers gave, so that a costly one may skip hopeless tokens.
        """

    def finish(self) -> Tensor:
        """[batch, beam] for ending the sentence instead. Called after `score`."""

    def reorder(self, selection: Selection) -> None: ...


def hopeful_places(so_far: Tensor, choices: Tensor) -> list[tuple[int, int, int, int, float]]:
    """The row, beam, column, token and score of each extension not far behind its utterance's best."""
    most = min(so_far[0].numel(), _HOPEFUL_A_BEAM * max(so_far.shape[1], 4))
    best = so_far.flatten(1).topk(most).values[..., None, None]
    hopeful = (so_far > best[:, 0] - _HOPELESS) & (so_far >= best[:, -1])
    columns = *hopeful.nonzero().T, choices.expand_as(so_far)[hopeful], so_far[hopeful]
    return list(zip(*(column.tolist() for column in columns), strict=True))


class DecoderScorer:
    def __init__(self, stepper: Stepper, starts: Tensor, end: int) -> None:
        """`starts` [batch], on the decoder's device, has the token that each utterance begins with."""
        self.stepper, self.starts, self.end = stepper, starts, end

    def start(self, batch: int) -> None:
        self._read(self.starts[:, None])

    def score(self, so_far: Tensor) -> Tensor:
        return self.log_probs

    def finish(self) -> Tensor:
        return self.ends

    def reorder(self, selection: Selection) -> None:
        self.stepper.reorder(selection)
        self._read(selection.tokens.to(self.starts.device))

    def _read(self, tokens: Tensor) -> None:
        log_probs = self.stepper.step(tokens).float().log_softmax(-1)
        self.ends = log_probs[..., self.end].to("cpu", copy=True)
        self.log_probs = self._columns(log_probs).cpu()

    def _columns(self, log_probs: Tensor) -> Tensor:
        return log_probs


class Shortlist(DecoderScorer):
    """A decoder with a large vocabulary. The search, and so every scorer, has a column for each of a beam's
    `size` best tokens only."""

    def __init__(
        self, stepper: Stepper, starts: Tensor, end: int, size: int, barred: Sequence[int] = ()
    ) -> None:
        super().__init__(stepper, starts, end)
        self.size, self.barred = size, torch.tensor([end, *barred], device=starts.device)

    def choices(self) -> Tensor:
        return self.tokens

    def _columns(self, log_probs: Tensor) -> Tensor:
        log_probs.index_fill_(-1, self.barred, -torch.inf)
        best, tokens = log_probs.topk(min(self.size, log_probs.shape[-1]))
        self.tokens = tokens.masked_fill(best == -torch.inf, -1).cpu()
        self.ends = self.ends.clamp(min=NEVER)
        return best.clamp(min=NEVER)


class NeuralLmScorer:
    def __init__(self, model: NeuralModel) -> None:
        self.tree = model.prefix_tree()

    def start(self, batch: int) -> None:
        self._read(torch.full((batch, 1), -1), torch.full((batch, 1), BOUNDARY))

    def score(self, so_far: Tensor) -> Tensor:
        return self.log_probs

    def finish(self) -> Tensor:
        return self.log_probs[..., BOUNDARY]

    def reorder(self, selection: Selection) -> None:
        self._read(selection.of_beams(self.nodes), selection.tokens)

    def _read(self, parents: Tensor, tokens: Tensor) -> None:
        self.nodes = len(self.tree) + torch.arange(tokens.numel()).view_as(tokens)
        log_probs = self.tree.extend(parents.flatten().numpy(), tokens.flatten().numpy())
        self.log_probs = torch.from_numpy(log_probs).view(*tokens.shape, -1)


class TextScorer:
    """The n-gram, the length bonus and the hotwords, through the CTC search's compiled `Fusion`."""

    def __init__(self, fusion: Fusion, shortlist: int) -> None:
        """Only each beam's `shortlist` best tokens are looked up."""
        self.fusion, self.shortlist = fusion, shortlist

    def start(self, batch: int) -> None:
        self.states = torch.from_numpy(self.fusion.start(batch))[:, None]

    def score(self, so_far: Tensor) -> Tensor:
        tokens = so_far.topk(min(self.shortlist, so_far.shape[-1]), sorted=False).indices
        scores = torch.from_numpy(self._extend(self.states, tokens)[0]).view_as(tokens)
        return torch.full_like(so_far, -torch.inf).scatter_(-1, tokens, scores.to(so_far.dtype))

    def finish(self) -> Tensor:
        return torch.from_numpy(self.fusion.finish(self.states.flatten(0, 1).numpy())).view(
            self.states.shape[:2]
        )

    def reorder(self, selection: Selection) -> None:
        states = selection.of_beams(self.states)
        self.states = torch.from_numpy(self._extend(states, selection.tokens[..., None])[1]).view_as(states)

    def _extend(self, states: Tensor, tokens: Tensor) -> tuple[np.ndarray, np.ndarray]:
        return self.fusion.extend(states.flatten(0, 1).numpy(), tokens.flatten(0, 1).numpy())
