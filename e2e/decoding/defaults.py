"""Which search a network's heads can run, with which default settings, and which weights can be tuned."""

import logging
from collections.abc import Mapping
from functools import cache, lru_cache

import numpy as np

from e2e.decoding.base import Decoding
from e2e.decoding.frame_synchronous import FrameSynchronousDecoding
from e2e.decoding.registry import search_titles
from e2e.search.settings import UNKNOWN_PENALTY, SearchSettings
from lm.model import LanguageModel
from lm.ngram.model import NgramModel
from lm.support.errors import InputError

_warn_once = cache(logging.getLogger(__name__).warning)
_GREEDY_SETTINGS = ("language", "chunk", "vad", "task", "prompt")  # those that a greedy search honours
_NEURAL_LM_SHARE = 0.6  # of the default LM weight, for a neural LM beside an n-gram
_WORD_COST_SHARE = 0.85  # of the unigram entropy, since longer n-grams predict a word better


def searching_head(heads: Mapping[str, Decoding], search: str) -> Decoding:
    """Return the head that ``--search`` selects.

    A network lists its heads from the simplest to the most accurate. So ``greedy`` takes the first, and
    ``auto`` takes the last.
    """
    in_order = list(heads.values())
    if search == "greedy":
        return in_order[0]
    if search == "auto":
        return in_order[-1]
    if search not in heads:
        raise InputError(
            f"This model has no {search_titles()[search]}: its search is {' or '.join(heads)} or greedy."
        )
    return heads[search]


def is_joint(heads: Mapping[str, Decoding], settings: SearchSettings) -> bool:
    """Whether CTC shares the acoustic score with another head, by joint decoding or by rescoring."""
    head, ctc = searching_head(heads, settings.search), heads.get("ctc")
    if settings.task == "translate":  # CTC scores the spoken words, and not their translation
        return False
    if not isinstance(ctc, FrameSynchronousDecoding) or len(heads) == 1:
        return False
    if settings.rescore or not isinstance(head, FrameSynchronousDecoding):
        return True
    # Adapting may give a transducer a CTC head with other tokens or another frame rate, which cannot join it.
    return head is not ctc and head.vocabulary is ctc.vocabulary and head.row_seconds == ctc.row_seconds


def resolve(
    heads: Mapping[str, Decoding], settings: SearchSettings, lm: LanguageModel | None = None
) -> SearchSettings:
    """Return the settings with the heads' defaults filled in, or raise InputError if they cannot be met."""
    head = searching_head(heads, settings.search)
    ctc_weight_alone = 1.0 if head.name == "ctc" else 0.0
    if settings.grammar:
        raise InputError("--grammar is for HMMs. Steer a neural model with --lm or --hotwords.")
    if len(heads) == 1 and settings.ctc_weight not in (None, ctc_weight_alone):
        missing = search_titles()["attention" if head.name == "ctc" else "ctc"]
        raise InputError(f"This model has no {missing}, so --ctc-weight is {ctc_weight_alone:g}.")
    if settings.language:
        for each in heads.values():
            each.check_language(settings.language)
    _check_task_and_prompt(heads, settings)
    if settings.search == "greedy":
        if settings.lm or settings.neural_lm or settings.all_hotwords:
            _warn_once("Greedy search uses no language model and no hotwords.")
        greedy = SearchSettings("greedy", **{name: getattr(settings, name) for name in _GREEDY_SETTINGS})
        return greedy.with_runtime(settings.runtime)
    settings = settings.updated(search=head.name)
    if not is_joint(heads, settings):
        settings = settings.updated(ctc_weight=ctc_weight_alone)
    elif isinstance(head, FrameSynchronousDecoding) and not settings.rescore:
        # Settings that were tuned for a transducer alone name no CTC weight, so CTC joins only on request.
        settings = settings.with_defaults(ctc_weight=0.0)
    defaults = head.defaults
    settings = settings.with_defaults(
        beam=defaults.beam,
        ctc_weight=defaults.ctc_weight,
        lm_weight=defaults.lm_weight if settings.lm else None,
        neural_lm_weight=round(_NEURAL_LM_SHARE * defaults.lm_weight, 2) if settings.neural_lm else None,
    )
    cost = _mean_word_cost(lm) if defaults.compensates_lm and isinstance(lm, NgramModel) else 0.0
    return settings.with_defaults(length_bonus=round(cost * (settings.lm_weight or 0.0), 3))


def _check_task_and_prompt(heads: Mapping[str, Decoding], settings: SearchSettings) -> None:
    """Raise InputError for a translation or a prompt that the chosen head cannot take."""
    if settings.task == "transcribe" and not settings.prompt:
        return
    flag = "--prompt" if settings.task == "transcribe" else f"--task {settings.task}"
    if not any(head.takes_prompt for head in heads.values()):
        advice = " Favour words with --hotwords." if flag == "--prompt" else ""
        raise InputError(f"{flag} needs Whisper's decoder, which this model lacks.{advice}")
    if not searching_head(heads, settings.search).takes_prompt:
        raise InputError(
            f"{flag} needs Whisper's decoder, which --search {settings.search} does not run in this model. "
            "Leave --search out."
        )


@lru_cache(maxsize=1)
def _mean_word_cost(lm: NgramModel) -> float:
    """Estimate the nats that an n-gram charges for an average word."""
    log_probs = lm.unigrams[np.isfinite(lm.unigrams) & (lm.unigrams < 0)].astype(np.float64)
    return _WORD_COST_SHARE * float(-np.exp(log_probs) @ log_probs)


def tunable(
    heads: Mapping[str, Decoding], settings: SearchSettings, lm: LanguageModel | None
) -> dict[str, tuple[float, float]]:
    """Return the weights that matter under `settings`, each with the range that tuning searches."""
    if settings.search == "greedy":
        return {}
    ranges = {"length_bonus": (-2.0, 5.0) if lm else (-1.0, 3.0)}
    if lm:
        ranges["lm_weight"] = (0.0, 1.5)
        if isinstance(lm, NgramModel) and lm.units.are_words and not settings.closed_vocabulary:
            ranges["unknown_penalty"] = (0.0, 3 * UNKNOWN_PENALTY)
    if settings.neural_lm:
        ranges["neural_lm_weight"] = (0.0, 1.2)
    if is_joint(heads, settings):
        ranges["ctc_weight"] = searching_head(heads, settings.search).defaults.ctc_weight_range
    return ranges
