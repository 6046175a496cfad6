"""The transducer's layers: a predictor, which reads the text so far, and a joiner, which adds the audio."""

from typing import Any, Literal

import torch
from torch import Tensor, nn
from torch.nn import functional

from e2e.models.heads.transducer_loss import Targets, pruned_loss, simple_loss, transducer_loss
from e2e.models.objective import HeadLoss, LossInputs, Objective
from e2e.models.parts import HeadModule
from lm.neural.layers import Dropout
from lm.support.errors import InputError

_MIN_SIMPLE_LOSS_SHARE = 0.25
_WARM_UP_SHARE = 0.05  # of training, before the pruning bounds from the simple loss can be trusted


class Transducer(HeadModule):
    """A transducer (RNN-T; Graves, 2012), trained with the pruned RNN-T loss (Kuang et al., 2022)."""

    head_kind = "transducer"

    def __init__(
        self,
        memory_size: int,
        vocabulary: int,
        predictor: Literal["stateless", "lstm"] = "stateless",
        context: int = 2,
        hidden: int = 128,
        dropout: float = 0.1,
    ) -> None:
        """Scores the blank and each token at every pair of a frame and a prefix of the text::

            logits[t, u] = output(relu(encoder_proj(memory[t]) + predict(tokens[:u])))

        Args:
            predictor: A stateless one, which sees only the last tokens, or an LSTM.
            context: How many tokens the stateless predictor sees.
            hidden: Size of the predictor and the joiner.
            dropout: Applied to the predictor's input and output.
        """
        super().__init__()
        if not 1 <= context <= 16 or hidden < 2:
            raise InputError("A transducer's context is 1 to 16 tokens, and hidden is at least 2.")
        self.embedding = nn.Embedding(vocabulary, hidden // 2)
        self.predictor = (
            _StatelessPredictor(hidden // 2, hidden, context)
            if predictor == "stateless"
            else _LstmPredictor(hidden)
        )
        # Model files store three layers under older names. The properties below give their usual ones.
        self.hear = nn.Linear(memory_size, hidden)
        self.output = nn.Linear(hidden, vocabulary)
        self.dropout = Dropout(dropout)
        self.heard_guess = nn.Linear(memory_size, vocabulary)
        self.read_guess = nn.Linear(hidden, vocabulary)

    @property
    def encoder_proj(self) -> nn.Linear:
        """The layer from the encoder's output to the joiner's input."""
        return self.hear

    @property
    def simple_am_proj(self) -> nn.Linear:
        """The acoustic half of the simple joiner, whose logits are only the sum of its two halves."""
        return self.heard_guess

    @property
    def simple_lm_proj(self) -> nn.Linear:
        """The predictor's half of the simple joiner."""
        return self.read_guess

    def compute_loss(self, inputs: LossInputs, objective: Objective) -> HeadLoss:
        """Return the RNN-T loss, mixed during training with the simple loss that says where to prune it."""
        memory, frames, tokens, counts = inputs[:4]
        targets = Targets(tokens, counts, frames, inputs.blank, objective.token_a_frame)
        fits = counts <= frames * targets.max_tokens_per_frame(objective.band or tokens.shape[1] + 2)
        targets = targets._replace(counts=torch.where(fits, counts, 0))
        encoded = self.encoder_proj(memory)
        predicted, _ = self.predict(functional.pad(tokens, (1, 0), value=inputs.blank))
        simple, occupancy = simple_loss(self.simple_am_proj(memory), self.simple_lm_proj(predicted), targets)
        if objective.band:
            full = pruned_loss(self.join, encoded, predicted, occupancy, objective.band, targets)
        else:
            full = transducer_loss(self.join(encoded[:, :, None], predicted[:, None]), targets)
        share = 0.0
        if self.training:
            share = max(_MIN_SIMPLE_LOSS_SHARE, 0.9 * (1 - inputs.progress / _WARM_UP_SHARE))
        return HeadLoss(torch.where(fits, share * simple + (1 - share) * full, 0), fits)

    def search_inputs(self, memory: Tensor, frames: Tensor) -> tuple[Tensor, Tensor]:
        return self.encoder_proj(memory), frames

    def search_metadata(self) -> dict[str, Any]:
        return {"state_size": self.predictor.state_size, "context": self.predictor.context}

    def predict(self, tokens: Tensor, state: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Run the predictor on [batch, tokens]. Returns [batch, tokens, hidden], and its state after them."""
        embedded = self.dropout(self.embedding(tokens))
        if state is None:
            state = embedded.new_zeros(len(tokens), self.predictor.state_size)
        predicted, state = self.predictor(embedded, state)
        return self.dropout(predicted), state

    def join(self, heard: Tensor, predicted: Tensor) -> Tensor:
        """Return the joiner's float32 log-probabilities, from two [..., hidden] that broadcast.

        `heard` is the output of `encoder_proj`, under its released name. `predicted` is that of `predict`.
        """
        return self.output((heard + predicted).relu_()).float().log_softmax(-1)


class _StatelessPredictor(nn.Module):
    """A stateless predictor (Ghodsi et al., 2020), whose state is only the last tokens' embeddings."""

    def __init__(self, size: int, hidden: int, context: int) -> None:
        super().__init__()
        self.context, self.state_size = context, context * size
        self.mix = nn.Sequential(nn.Linear(context * size, hidden), nn.ReLU(), nn.Linear(hidden, hidden))

    def forward(self, embedded: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
        count = embedded.shape[1]
        known = torch.cat([state.unflatten(1, (self.context, -1)), embedded], dim=1)
        recent = torch.cat([known[:, 1 + shift : 1 + shift + count] for shift in range(self.context)], dim=2)
        return self.mix(recent), recent[:, -1]


class _LstmPredictor(nn.Module):
    """An LSTM predictor, whose state is its hidden and cell vectors side by side."""

    context = 16  # a search recombines hypotheses that end in so many equal tokens

    def __init__(self, hidden: int) -> None:
        super().__init__()
        self.state_size = 2 * hidden
        self.lstm = nn.LSTM(hidden // 2, hidden, batch_first=True)
        self.mix = nn.Linear(hidden, hidden)

    def forward(self, embedded: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
        outputs, halves = self.lstm(
            embedded, tuple(half.contiguous() for half in state[None].chunk(2, dim=2))
        )
        return self.mix(outputs), torch.cat(halves, dim=2)[0]
