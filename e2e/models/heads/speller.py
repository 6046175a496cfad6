"""The speller of Listen, Attend and Spell: an LSTM with location-aware attention."""

import torch
from torch import Tensor, nn

from e2e.models.parts import Decoder, Selection
from lm.neural.layers import Dropout
from lm.support.errors import InputError

_MAX_BACKWARD_JUMP = 2  # frames
_OTHER_JUMP_PROBABILITY = 1e-6  # of a jump that the kernel does not reach


class Speller(Decoder):
    """The decoder of Listen, Attend and Spell (Chan et al., 2016), with location-aware attention."""

    def __init__(
        self,
        memory_size: int,
        vocabulary: int,
        hidden: int = 128,
        attention: int = 64,
        kernel: int = 31,
        dropout: float = 0.1,
        readout: int = 0,
    ) -> None:
        """For each token, from the one before it and the last attention weights `a`::

            state   = LSTM(state, [token, context])
            content = w . tanh(W state + V memory + convolve(a) + U coverage)
            a       = softmax(content + log(a moved on by a learnt distribution of jumps))
            context = a . memory

        `coverage` is the sum of all earlier `a`. It and the jumps, which start out short and forward, keep
        attention from looping and skipping, as it otherwise does when there is little data.

        Args:
            hidden: LSTM cells.
            attention: Size of the space in which frames are scored.
            kernel: Frames of the last attention weights that each frame sees, most of them behind it.
            dropout: Applied to the tokens' embeddings and ahead of the output layer.
            readout: The size of a hidden layer between [state, context] and the logits, or 0 for none.
        """
        super().__init__()
        if kernel <= _MAX_BACKWARD_JUMP:
            raise InputError(f"A speller's kernel spans more than {_MAX_BACKWARD_JUMP} frames.")
        if readout < 0:
            raise InputError("A speller's readout is at least 0.")
        forward = torch.arange(kernel - 1 - _MAX_BACKWARD_JUMP, -_MAX_BACKWARD_JUMP - 1, -1.0)
        self.jumps = nn.Parameter(torch.where(forward > 0, -0.15 * forward, 1.5 * forward - 1.5))
        self.embedding = nn.Embedding(vocabulary, hidden // 2)
        self.cell = nn.LSTMCell(hidden // 2 + memory_size, hidden)
        self.query = nn.Linear(hidden, attention, bias=False)
        self.key = nn.Linear(memory_size, attention)
        self.location = nn.Linear(kernel + 1, attention, bias=False)
        self.energy = nn.Linear(attention, 1, bias=False)
        self.dropout = Dropout(dropout)
        self.output: nn.Module = nn.Linear(readout or hidden + memory_size, vocabulary)
        if readout:
            self.output = nn.Sequential(nn.Linear(hidden + memory_size, readout), nn.SiLU(), self.output)

    def forward(self, memory: Tensor, valid: Tensor, previous: Tensor) -> tuple[Tensor, Tensor]:
        stepper = self.stepper(memory, valid)
        steps = [stepper.advance(embedded) for embedded in self.dropout(self.embedding(previous)).split(1, 1)]
        outputs, weights = (torch.cat(column, dim=1) for column in zip(*steps, strict=True))
        return self.output(self.dropout(outputs)), weights

    def stepper(self, memory: Tensor, valid: Tensor) -> "SpellerStepper":
        return SpellerStepper(self, memory, valid)


class SpellerStepper:
    """The speller's state. Each beam has its own, [batch, beam, ...], and shares its utterance's memory."""

    # The attributes that are kept between steps. An export passes them in and out of its graph.
    shared_state = ("memory", "keys", "padding")
    beam_state = ("state", "cell", "context", "weights", "coverage")

    def __init__(self, speller: Speller, memory: Tensor, valid: Tensor) -> None:
        batch, frames, size = memory.shape
        self.speller = speller
        self.memory = memory
        self.keys = speller.key(memory)[:, None]
        self.padding = ~valid[:, None]
        self.state = self.cell = memory.new_zeros(batch, 1, speller.cell.hidden_size)
        self.context = memory.new_zeros(batch, 1, size)
        self.jumps = speller.jumps.softmax(0)
        self.coverage = memory.new_zeros(batch, 1, frames)
        self.weights = torch.zeros_like(self.coverage)
        self.weights[..., 0] = 1

    def advance(self, embedded: Tensor) -> tuple[Tensor, Tensor]:
        """Run one step on the last tokens' embeddings. Returns the output layer's input and the weights."""
        speller = self.speller
        beams = embedded.shape[:2]
        inputs = torch.cat([embedded, self.context], dim=-1).flatten(0, 1)
        state, cell = speller.cell(inputs, (self.state.flatten(0, 1), self.cell.flatten(0, 1)))
        self.state, self.cell = state.unflatten(0, beams), cell.unflatten(0, beams)
        kernel = len(self.jumps)
        nearby = nn.functional.pad(
            self.weights, (kernel - 1 - _MAX_BACKWARD_JUMP, _MAX_BACKWARD_JUMP)
        ).unfold(-1, kernel, 1)
        location = speller.location(torch.cat([nearby, self.coverage[..., None]], dim=-1))
        content = speller.energy((location + self.keys + speller.query(self.state)[:, :, None]).tanh())
        energies = content.squeeze(-1) + ((nearby * self.jumps).sum(-1) + _OTHER_JUMP_PROBABILITY).log()
        self.weights = energies.masked_fill(self.padding, -torch.inf).softmax(-1)
        self.coverage = self.coverage + self.weights
        self.context = self.weights @ self.memory
        return torch.cat([self.state, self.context], dim=-1), self.weights

    def step(self, tokens: Tensor) -> Tensor:
        return self.speller.output(self.advance(self.speller.embedding(tokens))[0])

    def reorder(self, selection: Selection) -> None:
        for names, select in (
            (self.shared_state, selection.of_utterances),
            (self.beam_state, selection.of_beams),
        ):
            vars(self).update({name: select(getattr(self, name)) for name in names})
