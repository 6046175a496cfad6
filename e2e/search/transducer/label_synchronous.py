"""Searching a transducer token by token, with durations (TDT; Xu et al., 2023) or without.

Summing over a prefix's alignments gives P(next token | prefix, audio), as an attention decoder does (Zhou et
al., 2021). So the attention search serves it, and a frame may have any number of tokens::

    P(token | prefix) ∝ Σ_t  arrival[t] · P(token | t, prefix)
    arrival[t + d]   += arrival[t] · P(blank | t, prefix) · P(d | t, prefix)

``arrival[t]`` is the probability of reaching frame t with this prefix written.
The arrival at the frame after the last is the probability that the sentence ends. Frames with a negligible
arrival are never scored, which leaves a few calls of the joiner for each token.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from e2e.search.attention.stepping import Candidates, Selection, TokenFilter, filter_logits
from e2e.search.transducer.model import TransducerModel

_SEARCH_THRESHOLD = 1e-3  # of a frame's arrival
_QUICK_ALIGNMENT_THRESHOLD = 1e-4
_ALIGNMENT_THRESHOLD = 1e-9  # a given text may have to pass over speech that it lacks
_MIN_FITTING_LOG_PROB = -4.0  # a less likely token may lie at a frame that the quick threshold drops
_FRAMES_PER_CALL = 3  # of each prefix
_MIN_PROBABILITY = 1e-30


@dataclass
class _Prefix:
    """A hypothesis: the predictor's output and state, and where its alignments stand."""

    encoded: np.ndarray
    arrival: np.ndarray
    """[frames + 1], which sums to 1 before blanks carry it forward."""
    state: np.ndarray
    predicted: np.ndarray = field(default_factory=lambda: np.zeros(0))
    scored: dict[int, tuple[np.ndarray, np.ndarray]] = field(default_factory=dict)
    """For each scored frame, each token's probability times the arrival, and each duration's probability."""


@dataclass(frozen=True)
class LabelSynchronousTransducer:
    """A transducer as an `AttentionDecoder`, whose start and end token is the blank.

    Args:
        model: Its joiner gives the tokens' log-probabilities, followed by those of the `durations`.
        durations: The frames by which each choice advances. A plain RNN-T has none.
    """

    model: TransducerModel
    blank: int
    durations: Sequence[int]

    def stepper(self, memories: Sequence[np.ndarray]) -> "_Stepper":
        return _Stepper(self, [[self.empty_prefix(encoded)] for encoded in memories])

    def teacher_force(
        self, memory: np.ndarray, tokens: np.ndarray, prompt_length: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return each token's log-probability, and in place of attention the posterior of its frame."""
        quick = self._follow(memory, tokens, _QUICK_ALIGNMENT_THRESHOLD)
        fits = quick[0].min() > _MIN_FITTING_LOG_PROB
        return quick if fits else self._follow(memory, tokens, _ALIGNMENT_THRESHOLD)

    def _follow(
        self, memory: np.ndarray, tokens: np.ndarray, threshold: float
    ) -> tuple[np.ndarray, np.ndarray]:
        prefixes = [self.empty_prefix(memory) for _ in tokens]
        log_probs = np.zeros((len(tokens), tokens.shape[1] - 1), np.float32)
        posteriors = np.zeros((*log_probs.shape, len(memory)), np.float32)
        for step, (last, following) in enumerate(zip(tokens.T, tokens.T[1:], strict=False)):
            scores = self.next_log_probs(prefixes, last, threshold)
            log_probs[:, step] = scores[np.arange(len(tokens)), following]
            for posterior, prefix, token in zip(posteriors[:, step], prefixes, following, strict=True):
                for frame, (masses, _) in prefix.scored.items():
                    posterior[frame] = masses[token]
            prefixes = list(map(self.extended, prefixes, following))
        return log_probs, posteriors / posteriors.sum(-1, keepdims=True).clip(_MIN_PROBABILITY)

    def greedy(self, encoded: np.ndarray, max_tokens_per_frame: int) -> tuple[list[int], float]:
        """Return the tokens and the log-probability of the path that takes the best arc at each node."""
        predicted, state = self.model.predict(
            np.array([[self.blank]]), self.empty_prefix(encoded).state[None]
        )
        tokens: list[int] = []
        score = 0.0
        frame = at_frame = 0
        while frame < len(encoded):
            (token_scores,), (duration_scores,) = self._join(encoded[frame, None], predicted[:, 0])
            token, choice = int(token_scores.argmax()), int(duration_scores.argmax())
            score += float(token_scores[token] + duration_scores[choice])
            if token != self.blank:
                tokens.append(token)
                predicted, state = self.model.predict(np.array([[token]]), state)
            at_frame += 1
            must_advance = token == self.blank or at_frame >= max_tokens_per_frame
            if jump := max(int(self._jumps[choice]), int(must_advance)):
                frame += jump
                at_frame = 0
        return tokens, score

    def empty_prefix(self, encoded: np.ndarray) -> _Prefix:
        arrival = np.zeros(len(encoded) + 1)
        arrival[0] = 1
        return _Prefix(encoded, arrival, np.zeros(self.model.state_size, np.float32))

    def extended(self, prefix: _Prefix, token: int) -> _Prefix:
        """Return the prefix with one more token, which the predictor has yet to read."""
        end = len(prefix.encoded)
        arrival = np.zeros(end + 1)
        for frame, (masses, duration_probs) in prefix.scored.items():
            np.add.at(arrival, np.minimum(frame + self._jumps, end), masses[token] * duration_probs)
        if not arrival.any():  # all of the prefix had reached the end, where no token can follow
            arrival[end] = 1
        return _Prefix(prefix.encoded, arrival / arrival.sum(), prefix.state)

    def next_log_probs(
        self, prefixes: Sequence[_Prefix], last_tokens: np.ndarray, threshold: float
    ) -> np.ndarray:
        """Read each prefix's last token, and return [prefixes, tokens] with the end in the blank's place."""
        predicted, states = self.model.predict(
            last_tokens.reshape(-1, 1).astype(np.int64), np.stack([prefix.state for prefix in prefixes])
        )
        for prefix, output, state in zip(prefixes, predicted[:, 0], states, strict=True):
            prefix.predicted, prefix.state = output, state
        next_frames = [0] * len(prefixes)
        while nodes := self._open_nodes(prefixes, next_frames, threshold):
            token_scores, duration_scores = self._join(
                np.stack([prefixes[number].encoded[frame] for number, frame in nodes]),
                np.stack([prefixes[number].predicted for number, _ in nodes]),
            )
            for (number, frame), *probs in zip(
                nodes, np.exp(token_scores), np.exp(duration_scores), strict=True
            ):
                self._pass_frame(prefixes[number], frame, *probs)
                next_frames[number] = frame + 1
        totals = np.full((len(prefixes), self.blank + 1), _MIN_PROBABILITY)
        for total, prefix in zip(totals, prefixes, strict=True):
            total += sum(masses for masses, _ in prefix.scored.values())
            total[self.blank] = prefix.arrival[-1] + _MIN_PROBABILITY
        return np.log(totals / totals.sum(1, keepdims=True)).astype(np.float32)

    @property
    def _jumps(self) -> np.ndarray:
        return np.array(self.durations or [0])

    def _open_nodes(
        self, prefixes: Sequence[_Prefix], next_frames: Sequence[int], threshold: float
    ) -> list[tuple[int, int]]:
        """Return each prefix's next frame that is worth scoring, with the frames just after it."""
        nodes = []
        for number, (prefix, start) in enumerate(zip(prefixes, next_frames, strict=True)):
            for first in (start + np.flatnonzero(prefix.arrival[start:-1] > threshold)[:1]).tolist():
                stop = min(first + _FRAMES_PER_CALL, len(prefix.encoded))
                nodes += [(number, frame) for frame in range(first, stop)]
        return nodes

    def _pass_frame(
        self, prefix: _Prefix, frame: int, token_probs: np.ndarray, duration_probs: np.ndarray
    ) -> None:
        masses = prefix.arrival[frame] * token_probs.astype(np.float64)
        prefix.scored[frame] = masses, duration_probs
        targets = np.minimum(
            frame + np.maximum(self._jumps, 1), len(prefix.encoded)
        )  # a blank always advances
        np.add.at(prefix.arrival, targets, masses[self.blank] * duration_probs)

    def _join(self, encoded: np.ndarray, predicted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the log-probabilities of the tokens and of the durations, for pairs of rows."""
        scores = self.model.join(encoded[:, None], predicted[:, None])[:, 0]
        durations = scores[:, self.blank + 1 :] if self.durations else np.zeros((len(scores), 1))
        return scores[:, : self.blank + 1], durations


class _Stepper:
    """The `CandidateStepper` of a `LabelSynchronousTransducer`."""

    def __init__(self, transducer: LabelSynchronousTransducer, beams: list[list[_Prefix]]) -> None:
        self._transducer = transducer
        self._beams = beams

    def step(self, tokens: np.ndarray) -> np.ndarray:
        prefixes = [prefix for beam in self._beams for prefix in beam]
        return self._transducer.next_log_probs(prefixes, tokens, _SEARCH_THRESHOLD).reshape(*tokens.shape, -1)

    def step_top_k(self, tokens: np.ndarray, wanted: TokenFilter) -> Candidates:
        return filter_logits(self.step(tokens), wanted)

    def reorder(self, selection: Selection) -> None:
        steps = zip(selection.rows(len(self._beams)), selection.parents, selection.tokens, strict=True)
        self._beams = [
            [
                self._transducer.extended(self._beams[row][parent], token)
                for parent, token in zip(*step, strict=True)
            ]
            for row, *step in steps
        ]
