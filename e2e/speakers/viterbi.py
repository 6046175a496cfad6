"""The Viterbi algorithm over speakers, for the frames of a recording and for the words of a segment."""

import numpy as np

from lm.support.jit import kernel


@kernel
def best_speakers(scores: np.ndarray, change_costs: np.ndarray) -> np.ndarray:
    """Return the speaker of each step, such that the scores less the costs of the changes are highest.

    best[t, s] = scores[t, s] + max(best[t - 1, s], max(best[t - 1]) - change_costs[t])

    Args:
        scores: How well each speaker fits each step, [steps, speakers].
        change_costs: The cost of a change of speaker just before each step, [steps].
    """
    steps, speakers = scores.shape
    best = np.zeros(speakers)
    leaders = np.zeros(steps, np.int32)
    has_changed = np.zeros((steps, speakers), np.bool_)
    for step in range(steps):
        leaders[step] = best.argmax()
        after_change = best[leaders[step]] - change_costs[step]
        for speaker in range(speakers):
            has_changed[step, speaker] = after_change > best[speaker]
            best[speaker] = max(best[speaker], after_change) + scores[step, speaker]
    path = np.zeros(steps, np.int32)
    current = best.argmax()
    for step in range(steps - 1, -1, -1):
        path[step] = current
        if has_changed[step, current]:
            current = leaders[step]
    return path
