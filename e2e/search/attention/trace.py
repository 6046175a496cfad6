"""What a decoder computed for one clip in its search, so that word times need no second pass."""

from collections.abc import Sequence

import numpy as np


class SearchTrace:
    """The log-probability and the cross-attention of the last token of each prefix that a search has read."""

    def __init__(self, run_lengths: np.ndarray) -> None:
        """Each attention weight will be for a run of equal frames, and `run_lengths` are their lengths."""
        self._run_lengths = run_lengths
        self._steps: dict[tuple[int, ...], tuple[float, np.ndarray]] = {}

    def add(self, prefix: tuple[int, ...], log_prob: float, weights: np.ndarray) -> None:
        """Record the step that wrote the last token of a `prefix`, which begins with the prompt."""
        self._steps[prefix] = log_prob, weights[: len(self._run_lengths)].copy()

    def recorded_scores(
        self, prompt: Sequence[int], tokens: Sequence[int]
    ) -> tuple[np.ndarray, np.ndarray] | None:
        """Return the tokens' log-probabilities and weights [tokens, frames], or None if it lacks them."""
        prefix = (*prompt, *tokens)
        if prefix not in self._steps or (*prompt, *tokens[:1]) not in self._steps:
            return None
        steps = (self._steps[prefix[:end]] for end in range(len(prompt) + 1, len(prefix) + 1))
        log_probs, weights = map(np.array, zip(*steps, strict=True))
        return log_probs, np.repeat(weights / self._run_lengths, self._run_lengths, axis=1)
