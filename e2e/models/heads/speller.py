"""The speller of Listen, Attend and Spell: an LSTM with location-aware attention."""

import torch
from torch import Tensor, nn

from e2e.models.parts import Decoder, Selection
from lm.neural.layers import Dropout
from lm.support.errors import InputError

_AHEAD = 2  # frames; the longest jump back
_STRAY = 1e-6  # the chance of any other jump


class Speller(Decoder):
    def __init__(
        self,
        memory_size: int,
        vocabulary: int,
        hidden: int = 128,
        attention: int = 64,
        kernel: int = 31,
        dropout: float = 0.1,
    ) -> None:
        """For each token, from the one before it and the last attention weights `a`::

            state   = LSTM(state, [token, context])
            content = w . tanh(W state + V memory + convolve(a) + U covered)
            a       = softmax(content + log(a moved on by a learnt distribution of jumps))
            context = a . memory

        `covered` is the sum of all earlier `a`. It and the jumps, which start out short and forward, keep
        attention from looping and skipping, as it otherwise does when there is little data.

        Args:
            hidden: LSTM cells.
            attention: Size of the space in which frames are scored.
            kernel: Frames of the last attention weights that each frame sees, most of them behind it.
            dropout: Applied to the tokens' embeddings and ahead of the output layer.
        """
        super().__init__()
        if kernel <= _AHEAD:
            raise InputError(f"A speller's kernel spans more than {_AHEAD} frames.")
        forward = torch.arange(kernel - 1 - _AHEAD, -_AHEAD - 1, -1.0)
        self.jumps = nn.Parameter(torch.where(forward > 0, -0.15 * forward, 1.5 * forward - 1.5))
        self.embedding = nn.Embedding(vocabulary, hidden // 2)
        self.cell = nn.LSTMCell(hidden // 2 + memory_size, hidden)
        self.query = nn.Linear(hidden, attention, bias=False)
        self.key = nn.Linear(memory_size, attention)
        self.location = nn.Linear(kernel + 1, attention, bias=False)
        self.energy = nn.Linear(attention, 1, bias=False)
        self.dropout = Dropout(dropout)
        self.output = nn.Linear(hidden + memory_size, vocabulary)

    def forward(self, memory: Tensor, valid: Tensor, previous: Tensor) -> tuple[Tensor, Tensor]:
        stepper = self.stepper(memory, valid)
        steps = [stepper.advance(embedded) for embedded in self.dropout(self.embedding(previous)).split(1, 1)]
        outputs, weights = (torch.cat(column, dim=1) for column in zip(*steps, strict=True))
        return self.output(self.dropout(outputs)), weights

    def stepper(self, memory: Tensor, valid: Tensor) -> "_Stepper":
        return _Stepper(self, memory, valid)


class _Stepper:
    """What differs between beams is [batch, beam, ...]; the memory is shared by an utterance's beams."""

    shared, own = ("memory", "keys", "padding"), ("state", "cell", "context", "weights", "covered")
    """All that it keeps between steps and that depends on the audio. An export passes these in and out."""

    def __init__(self, speller: Speller, memory: Tensor, valid: Tensor) -> None:
        batch, frames, size = memory.shape
        self.speller, self.memory = speller, memory
        self.keys, self.padding = speller.key(memory)[:, None], ~valid[:, None]
        self.state = self.cell = memory.new_zeros(batch, 1, speller.cell.hidden_size)
        self.context = memory.new_zeros(batch, 1, size)
        self.jumps = speller.jumps.softmax(0)
        self.covered = memory.new_zeros(batch, 1, frames)
        self.weights = torch.zeros_like(self.covered)
        self.weights[..., 0] = 1

    def advance(self, embedded: Tensor) -> tuple[Tensor, Tensor]:
        speller, beams = self.speller, embedded.shape[:2]
        inputs = torch.cat([embedded, self.context], dim=-1).flatten(0, 1)
        state, cell = speller.cell(inputs, (self.state.flatten(0, 1), self.cell.flatten(0, 1)))
        self.state, self.cell = state.unflatten(0, beams), cell.unflatten(0, beams)
        kernel = len(self.jumps)
        nearby = nn.functional.pad(self.weights, (kernel - 1 - _AHEAD, _AHEAD)).unfold(-1, kernel, 1)
        location = speller.location(torch.cat([nearby, self.covered[..., None]], dim=-1))
        content = speller.energy((location + self.keys + speller.query(self.state)[:, :, None]).tanh())
        energies = content.squeeze(-1) + ((nearby * self.jumps).sum(-1) + _STRAY).log()
        self.weights = energies.masked_fill(self.padding, -torch.inf).softmax(-1)
        self.covered = self.covered + self.weights
        self.context = self.weights @ self.memory
        return torch.cat([self.state, self.context], dim=-1), self.weights

    def step(self, tokens: Tensor) -> Tensor:
        return self.speller.output(self.advance(self.speller.embedding(tokens))[0])

    def reorder(self, selection: Selection) -> None:
        for names, select in ((self.shared, selection.of_utterances), (self.own, selection.of_beams)):
            vars(self).update({name: select(getattr(self, name)) for name in names})
