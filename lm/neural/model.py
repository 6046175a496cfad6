"""A trained neural LM: its file format, sentence scores, and cached states for shallow fusion."""

import hashlib
from collections.abc import Iterable, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Self

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from lm.model import LanguageModel, Units
from lm.neural.devices import move_network
from lm.neural.networks import LmNetwork, NetworkConfig
from lm.support import container
from lm.support.errors import InputError

FORMAT = "lm-neural"
VERSION = 1
# The tokenizer's special ids.
_PADDING = 0
UNKNOWN = 1
BOUNDARY = 2  # both the start and the end of a sentence

_MIN_TREE_ROWS = 4096
_BATCH_TOKENS = 4096


def sentence_losses(network: LmNetwork, sentences: Sequence[Sequence[int]]) -> Tensor:
    """Return the cross-entropy of each token and of the end, as [batch, longest + 1] padded with zeros."""
    rows = [torch.tensor([BOUNDARY, *sentence, BOUNDARY]) for sentence in sentences]
    padded = pad_sequence(rows, batch_first=True).to(network.embedding.weight.device)
    logits = network(padded[:, :-1]).float()
    targets = padded[:, 1:]
    losses = torch.nn.functional.cross_entropy(
        logits.flatten(0, 1), targets.flatten(), ignore_index=_PADDING, reduction="none"
    )
    return losses.view_as(targets)


def sentence_hashes(sentences: Iterable[Sequence[int]]) -> np.ndarray:
    """Return the sorted 64-bit hashes of the sentences, by which a model recognises its training text."""
    digests = (
        hashlib.blake2b(np.asarray(tokens, "<i4").tobytes(), digest_size=8).digest() for tokens in sentences
    )
    return np.unique(np.frombuffer(b"".join(digests), "<i8"))


class NeuralModel(LanguageModel):
    """An LSTM or Transformer LM over subword pieces. `seen` holds its training text's `sentence_hashes`."""

    def __init__(self, network: LmNetwork, units: Units, seen: np.ndarray | None = None) -> None:
        self.network = network.eval()
        self.units = units
        self.seen = sentence_hashes([]) if seen is None else seen
        self._ids = {piece: token for token, piece in enumerate(units.pieces) if token > BOUNDARY}

    def move_to(self, device: str | torch.device) -> None:
        move_network(self.network, device)

    def __contains__(self, unit: str) -> bool:
        return unit in self._ids

    def has_seen(self, units: Sequence[str]) -> bool:
        (sentence_hash,) = sentence_hashes([self._tokens(units)])
        return sentence_hash in self.seen[np.searchsorted(self.seen, sentence_hash) :][:1]

    @torch.inference_mode()
    def unit_scores(self, units: Sequence[str]) -> list[float]:
        return (-sentence_losses(self.network, [self._tokens(units)])[0]).tolist()

    @torch.inference_mode()
    def sentence_scores(self, sentences: Sequence[Sequence[int]]) -> list[float]:
        """Return log P of each sentence of token ids, including its end."""
        size = max(1, _BATCH_TOKENS // (1 + max(map(len, sentences), default=0)))
        batches = (sentences[start : start + size] for start in range(0, len(sentences), size))
        return [-loss for batch in batches for loss in sentence_losses(self.network, batch).sum(1).tolist()]

    def text_scores(self, texts: Sequence[str]) -> list[float]:
        return self.sentence_scores([self._tokens(self.units.split(text)) for text in texts])

    def prefix_tree(self) -> "PrefixTree":
        """Return an empty state cache, for scoring the prefixes of one beam search."""
        return PrefixTree(self.network)

    def _tokens(self, units: Sequence[str]) -> list[int]:
        return [self._ids.get(unit, UNKNOWN) for unit in units]

    def save(self, path: str | Path) -> None:
        arrays = {
            f"weights.{name}": value.float().cpu().numpy()
            for name, value in self.network.state_dict().items()
        }
        arrays |= {"tokenizer": np.frombuffer(self.units.tokenizer or b"", np.uint8), "seen": self.seen}
        container.Container(FORMAT, VERSION, {"network": asdict(self.network.config)}, arrays).write(path)

    @classmethod
    def load(cls, path: str | Path) -> Self:
        stored = container.read(path, {FORMAT: VERSION})
        try:
            units = Units(stored.arrays.pop("tokenizer").tobytes())
            seen = stored.arrays.pop("seen")
            with torch.device("meta"):
                network = NetworkConfig(**stored.header["network"]).build(len(units.pieces))
            weights = {
                name.removeprefix("weights."): torch.from_numpy(value)
                for name, value in stored.arrays.items()
            }
            network.load_state_dict(weights, assign=True)
        except (LookupError, TypeError, ValueError, RuntimeError) as error:
            raise InputError(f"{path}: is damaged: its parts do not fit together ({error!r}).") from error
        return cls(network, units, seen)


class PrefixTree:
    """The LM's cached state after each prefix of a beam search, for shallow fusion.

    A node holds an LSTM's hidden and cell states, or one position of a Transformer's KV cache. Hypotheses
    with a common prefix share its nodes. Nodes are numbered from 0 in the order in which they are added.
    """

    def __init__(self, network: LmNetwork) -> None:
        self.network = network
        # Node n has row n + 1. Row 0 is a dummy, which is the parent of the roots and of itself.
        self._rows = 1
        self._parents = np.zeros(1, np.int64)
        self._states = network.embedding.weight.new_zeros(1, network.state_size)

    def __len__(self) -> int:
        return self._rows - 1

    @torch.inference_mode()
    def extend(self, parents: np.ndarray, tokens: np.ndarray) -> np.ndarray:
        """Add a node for each token, and return log P(next piece | node) [n, pieces].

        A root has the parent -1 and the token `BOUNDARY`.
        """
        rows = self._allocate(len(tokens))
        self._parents[rows] = parents + 1
        path = [rows, self._parents[rows]]
        while self.network.reads_ancestors and (ancestors := self._parents[path[-1]]).any():
            path.append(ancestors)
        device = self._states.device
        paths = torch.as_tensor(np.stack(path, axis=1), device=device)
        logits = self.network.grow(
            torch.as_tensor(tokens, dtype=torch.long, device=device), paths, self._states
        )
        return logits.float().log_softmax(-1).cpu().numpy()

    def _allocate(self, count: int) -> np.ndarray:
        """Return the row numbers of `count` new nodes, growing the arrays if they are full."""
        used = self._rows
        self._rows = self._rows + count
        if self._rows > len(self._states):
            states = self._states.new_empty(max(_MIN_TREE_ROWS, 2 * self._rows), self.network.state_size)
            states[:used] = self._states[:used]
            self._states = states
            self._parents = np.resize(self._parents, len(states))
        return np.arange(used, self._rows)
