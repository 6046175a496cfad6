"""Parakeet's transducer, with its loss. With durations it is a token-and-duration transducer (TDT)."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from e2e.models.objective import HeadLoss, LossInputs, Objective
from e2e.models.parts import HeadModule

_LOG_ZERO = -1e9
_MIN_LOG_PROB = -100.0  # keeps the running sums in `tdt_loss` precise


class _Predictor(nn.Module):
    """An LSTM predictor, whose state is the hidden and the cell vectors of its layers side by side."""

    context = 16

    def __init__(self, vocabulary: int, hidden: int, layers: int) -> None:
        super().__init__()
        self.state_size = 2 * layers * hidden
        self.embedding = nn.Embedding(vocabulary, hidden)
        self.lstm = nn.LSTM(hidden, hidden, layers, batch_first=True)
        self.decoder_projector = nn.Linear(hidden, hidden)

    def forward(self, tokens: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
        halves = state.unflatten(1, (2 * self.lstm.num_layers, -1)).transpose(0, 1).chunk(2)
        if tokens.is_cpu and tokens.shape[1] == 1:
            return self._step(tokens[:, 0], *halves)
        outputs, halves = self.lstm(self.embedding(tokens), tuple(half.contiguous() for half in halves))
        return self.decoder_projector(outputs), torch.cat(halves).transpose(0, 1).flatten(1)

    def _step(self, tokens: Tensor, hidden: Tensor, cell: Tensor) -> tuple[Tensor, Tensor]:
        """Read one token, without the cost of oneDNN's LSTM, which lays its weights out anew at each call."""
        output = self.embedding(tokens)
        states = []
        for weights, *state in zip(self.lstm.all_weights, hidden, cell, strict=True):
            states.append(torch.lstm_cell(output, state, *weights))
            output = states[-1][0]
        halves = [each for half in zip(*states, strict=True) for each in half]
        return self.decoder_projector(output)[:, None], torch.cat(halves, dim=1)


class ParakeetTransducer(HeadModule):
    """Scores the tokens, the blank last among them, and apart from those how many frames to advance."""

    head_kind = "tdt"

    def __init__(
        self,
        memory_size: int,
        vocabulary: int,
        hidden: int,
        predictor_layers: int,
        durations: Sequence[int],
        max_tokens_per_frame: int,
    ) -> None:
        super().__init__()
        self.vocabulary_size = vocabulary
        self.durations = list(durations)
        self.max_tokens_per_frame = max_tokens_per_frame
        self.encoder_projector = nn.Linear(memory_size, hidden)
        self.predictor = _Predictor(vocabulary, hidden, predictor_layers)
        self.output = nn.Linear(hidden, vocabulary + len(durations))

    def search_inputs(self, memory: Tensor, frames: Tensor) -> tuple[Tensor, Tensor]:
        return self.encoder_projector(memory), frames

    def search_metadata(self) -> dict[str, Any]:
        return {
            "state_size": self.predictor.state_size,
            "context": self.predictor.context,
            "start": self.vocabulary_size - 1,
            "durations": self.durations,
            "max_tokens_per_frame": self.max_tokens_per_frame,
        }

    def predict(self, tokens: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
        """Run the predictor on [batch, tokens]. Returns [batch, tokens, hidden], and its state after them."""
        return self.predictor(tokens, state)

    def join(self, encoded: Tensor, predicted: Tensor) -> Tensor:
        """Return the log-probabilities of the tokens, followed by those of the durations."""
        logits = self.output((encoded + predicted).relu()).float()
        parts = logits.split([self.vocabulary_size, len(self.durations)], -1) if self.durations else [logits]
        return torch.cat([part.log_softmax(-1) for part in parts], -1)

    def compute_loss(self, inputs: LossInputs, objective: Objective) -> HeadLoss:
        """Return each clip's loss. They go one by one, since a lattice has a row of logits at every node."""
        encoded = self.encoder_projector(inputs.memory)
        start = encoded.new_zeros(len(encoded), self.predictor.state_size, dtype=torch.float32)
        predicted, _ = self.predict(functional.pad(inputs.tokens, (1, 0), value=inputs.blank), start)
        losses = []
        for n, (frames, count) in enumerate(zip(inputs.frames.tolist(), inputs.counts.tolist(), strict=True)):
            scores = self.join(encoded[n, :frames, None], predicted[n, None, : count + 1])
            wanted = inputs.tokens[n, :count, None].expand(frames, -1, -1)
            emit = scores[:, :count].gather(2, wanted)[..., 0]
            losses.append(
                tdt_loss(emit, scores[..., inputs.blank], scores[..., self.vocabulary_size :], self.durations)
            )
        stacked = torch.stack(losses)
        fits = stacked < -_LOG_ZERO / 2
        return HeadLoss(torch.where(fits, stacked, 0), fits)


def tdt_loss(emit: Tensor, blank: Tensor, duration_scores: Tensor, durations: Sequence[int]) -> Tensor:
    """Return -log P(tokens) by the forward algorithm of TDT (Xu et al., 2023), or of RNN-T without durations.

    The inputs are log-probabilities at each node: of its token [frames, tokens], of the blank [frames,
    tokens + 1] and of each duration [frames, tokens + 1, durations]. A path ends by a blank, just past the
    last frame::

        alpha[t, u] = ⊕_{d > 0} (alpha[t - d, u] + blank + duration d)
                    ⊕ ⊕_d (alpha[t - d, u - 1] + emit + duration d)
    """
    if durations:
        token_arcs = {d: emit + duration_scores[:, :-1, n] for n, d in enumerate(durations)}
        blank_arcs = {d: blank + duration_scores[..., n] for n, d in enumerate(durations) if d}
    else:
        token_arcs, blank_arcs = {0: emit}, {1: blank}
    frames, nodes = blank.shape
    alphas: list[Tensor] = []
    for t in range(frames):
        if t:
            arriving = [alphas[t - d] + arcs[t - d] for d, arcs in blank_arcs.items() if d <= t]
            emitted = (alphas[t - d][:-1] + arcs[t - d] for d, arcs in token_arcs.items() if 0 < d <= t)
            alpha = torch.stack(
                [*arriving, *(functional.pad(each, (1, 0), value=_LOG_ZERO) for each in emitted)]
            )
            alpha = alpha.logsumexp(0)
        else:
            alpha = functional.pad(blank.new_zeros(1), (0, nodes - 1), value=_LOG_ZERO)
        if 0 in token_arcs:  # any run of tokens may stay at this frame
            run = functional.pad(token_arcs[0][t].clamp(min=_MIN_LOG_PROB).cumsum(0), (1, 0))
            alpha = (alpha - run).logcumsumexp(0) + run
        alphas.append(alpha)
    endings = [alphas[frames - d][-1] + arcs[frames - d, -1] for d, arcs in blank_arcs.items() if d <= frames]
    return -torch.stack(endings).logsumexp(0)
