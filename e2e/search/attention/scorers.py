"""The sources of knowledge that the attention search adds up. Each serves one batch of utterances."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Protocol

import numpy as np

from e2e.search.attention.stepping import Selection, Stepper, largest, log_softmax
from e2e.search.fusion import Fusion
from e2e.search.internal_lm import START, InternalLm
from e2e.text.tokenizer import EOS

if TYPE_CHECKING:
    from lm.neural.model import NeuralModel

NEVER = -1e4  # stands in for log 0, which a weight of 0 would turn into NaN
_HOPELESS, _HOPEFUL_A_BEAM = 12.0, 8


class Scorer(Protocol):
    """Scores are natural logs, for one step alone."""

    def start(self, batch: int) -> None:
        """Begin with one empty beam for each utterance."""

    def score(self, so_far: np.ndarray) -> np.ndarray:
        """[batch, beam, columns] for adding each of the search's choices, as a rule every token.

        `so_far` is what the earlier scorers gave, so that a costly one may skip hopeless tokens.
        """

    def finish(self) -> np.ndarray:
        """[batch, beam] for ending the sentence instead. Called after `score`."""

    def reorder(self, selection: Selection) -> None: ...


def hopeful_places(so_far: np.ndarray, choices: np.ndarray) -> list[tuple[int, int, int, int, float]]:
    """The row, beam, column, token and score of each extension not far behind its utterance's best."""
    most = _HOPEFUL_A_BEAM * max(so_far.shape[1], 4)
    best = np.sort(so_far.reshape(len(so_far), -1))[:, -most:, None, None]
    hopeful = (so_far > best[:, -1] - _HOPELESS) & (so_far >= best[:, 0])
    columns = *hopeful.nonzero(), np.broadcast_to(choices, so_far.shape)[hopeful], so_far[hopeful]
    return list(zip(*(column.tolist() for column in columns), strict=True))


class DecoderScorer:
    def __init__(self, stepper: Stepper[np.ndarray], prompts: np.ndarray, end: int) -> None:
        """`prompts` [batch, tokens] are read before the first token is written."""
        self.stepper, self.prompts, self.end = stepper, prompts, end

    def start(self, batch: int) -> None:
        self._take(self.stepper.step(self.prompts))

    def score(self, so_far: np.ndarray) -> np.ndarray:
        return self.log_probs

    def finish(self) -> np.ndarray:
        return self.ends

    def reorder(self, selection: Selection) -> None:
        self.stepper.reorder(selection)
        self._take(self.stepper.step(selection.tokens))

    def _take(self, logits: np.ndarray) -> None:
        self.log_probs = log_softmax(logits)
        self.ends = self.log_probs[..., self.end]


class Shortlist(DecoderScorer):
    """A decoder with a large vocabulary. The search, and so every scorer, has a column for each of a beam's
    `size` best tokens only.

    The `suppressed` tokens have no probability, nor have the `suppressed_first` at the start. The `barred`
    keep theirs, but are never offered.
    """

    def __init__(
        self,
        stepper: Stepper[np.ndarray],
        prompts: np.ndarray,
        end: int,
        size: int,
        suppressed: Sequence[int],
        suppressed_first: Sequence[int],
        barred: Sequence[int] = (),
    ) -> None:
        super().__init__(stepper, prompts, end)
        self.size, self.barred = size, np.array([end, *barred])
        self.suppressed, self.suppressed_first = np.array(suppressed, int), np.array(suppressed_first, int)

    def start(self, batch: int) -> None:
        logits = self.stepper.step(self.prompts)
        logits[..., self.suppressed_first] = -np.inf
        self._take(logits)

    def choices(self) -> np.ndarray:
        return self.tokens

    def _take(self, logits: np.ndarray) -> None:
        shape = *logits.shape[:2], min(self.size, logits.shape[2])
        self.tokens, self.log_probs, self.ends = np.empty(shape, int), np.empty(shape), np.empty(shape[:2])
        for beam in np.ndindex(shape[:2]):  # one at a time stays in the processor's cache
            logits[beam][self.suppressed] = -np.inf
            log_probs = log_softmax(logits[beam])
            self.ends[beam], log_probs[self.barred] = log_probs[self.end], -np.inf
            self.tokens[beam] = largest(log_probs, self.size)
            self.log_probs[beam] = log_probs[self.tokens[beam]]
        self.tokens[self.log_probs == -np.inf] = -1
        self.log_probs, self.ends = self.log_probs.clip(NEVER), self.ends.clip(NEVER)


class NeuralLmScorer:
    def __init__(self, model: "NeuralModel") -> None:
        self.tree = model.prefix_tree()

    def start(self, batch: int) -> None:
        self._read(np.full((batch, 1), -1), np.full((batch, 1), EOS))

    def score(self, so_far: np.ndarray) -> np.ndarray:
        return self.log_probs

    def finish(self) -> np.ndarray:
        return self.log_probs[..., EOS]

    def reorder(self, selection: Selection) -> None:
        self._read(selection.of_beams(self.nodes), selection.tokens)

    def _read(self, parents: np.ndarray, tokens: np.ndarray) -> None:
        self.nodes = len(self.tree) + np.arange(tokens.size).reshape(tokens.shape)
        self.log_probs = self.tree.extend(parents.ravel(), tokens.ravel()).reshape(*tokens.shape, -1)


class InternalLmScorer:
    """Minus the log-probability under the bigram of the training transcripts."""

    def __init__(self, prior: InternalLm) -> None:
        self.log_probs = prior.log_probs

    def start(self, batch: int) -> None:
        self.last = np.full((batch, 1), START)

    def score(self, so_far: np.ndarray) -> np.ndarray:
        return -self.log_probs[self.last]

    def finish(self) -> np.ndarray:
        return np.zeros(self.last.shape)

    def reorder(self, selection: Selection) -> None:
        self.last = selection.tokens


class TextScorer:
    """The n-gram, the length bonus and the hotwords, through the CTC search's compiled `Fusion`."""

    def __init__(self, fusion: Fusion, shortlist: int) -> None:
        """Only each beam's `shortlist` best tokens are looked up."""
        self.fusion, self.shortlist = fusion, shortlist

    def start(self, batch: int) -> None:
        self.states = self.fusion.start(batch)[:, None]

    def score(self, so_far: np.ndarray) -> np.ndarray:
        beams = so_far.reshape(-1, so_far.shape[2])
        tokens = np.argpartition(beams, max(beams.shape[1] - self.shortlist, 0))[:, -self.shortlist :]
        scores = np.full_like(beams, -np.inf)
        scores[np.arange(len(beams))[:, None], tokens] = self.fusion.extend(self._rows, tokens)[0]
        return scores.reshape(so_far.shape)

    def finish(self) -> np.ndarray:
        return self.fusion.finish(self._rows).reshape(self.states.shape[:2])

    def reorder(self, selection: Selection) -> None:
        self.states = selection.of_beams(self.states)
        _, after = self.fusion.extend(self._rows, selection.tokens.reshape(-1, 1))
        self.states = after.reshape(self.states.shape)

    @property
    def _rows(self) -> np.ndarray:
        return self.states.reshape(-1, self.states.shape[2])
