"""What a run decides from its results on the dev set. Nothing here looks at the test set."""

import math
from collections.abc import Callable, Sequence

from e2e.pipeline.profile import CorpusProfile
from e2e.pipeline.systems import System, SystemId

POLISHING_MAX_ERROR_RATE = 0.12
RUN_OFF_CLIPS = 40
_COMBINATION_MAX_ERROR_RATIO = 1.4  # a system with this many times the other's errors can still correct it


def best_on_dev(systems: Sequence[System]) -> System:
    """Return the system with the fewest dev errors, and of equals the first.

    Two systems that were tuned on a longer and a shorter start of the dev set are compared on the shorter.
    """
    best = systems[0]
    for system in systems[1:]:
        best_errors = best.dev_errors
        errors = system.dev_errors
        if errors is None:
            continue
        if best_errors is None or errors[: len(best_errors)].sum() < best_errors[: len(errors)].sum():
            best = system
    return best


def best_after_run_off(
    trained: Sequence[System], untouched: System | None, count_errors: Callable[[System, int], int]
) -> System:
    """Return the best system of a run that adapts.

    The untouched model is slow, so it may have won by the luck of a few clips. It then has to win again on
    more. ``count_errors(system, clips)`` gives a system's errors on the first `clips` of the dev set.
    """
    best_trained = best_on_dev(trained)
    if untouched is None or best_on_dev([best_trained, untouched]) is best_trained:
        return best_trained
    trained_errors = best_trained.dev_errors
    untouched_errors = untouched.dev_errors
    if trained_errors is None or untouched_errors is None:
        return untouched
    clips = min(len(trained_errors), RUN_OFF_CLIPS)
    if len(untouched_errors) >= clips or count_errors(untouched, clips) < trained_errors[:clips].sum():
        return untouched
    return best_trained


def should_polish(untouched: System, profile: CorpusProfile) -> bool:
    """Whether a model that writes capitals and punctuation should be fine-tuned in that style.

    If it is nearly right on an open vocabulary, it has more to lose by learning to write plain text than the
    corpus can teach it.
    """
    if profile.has_closed_vocabulary or profile.is_spaceless:
        return False
    error_rate = untouched.dev_error_rate
    return error_rate is not None and error_rate <= POLISHING_MAX_ERROR_RATE


def hmm_to_combine_with(network: System, baselines: Sequence[System]) -> System | None:
    """Return the HMM if a system combination is worth trying: both make errors, and neither is far better."""
    hmm = next((system for system in baselines if system.id is SystemId.HMM), None)
    if hmm is None or hmm.dev_errors is None or network.dev_errors is None:
        return None
    fewer, more = sorted([network.dev_errors.sum(), hmm.dev_errors.sum()])
    chance_margin = 2 * math.sqrt(more)  # two standard deviations of a count
    if fewer == 0 or more > _COMBINATION_MAX_ERROR_RATIO * fewer + chance_margin:
        return None
    return hmm
