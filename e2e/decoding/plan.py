"""Which search a network's heads can run, and with which defaults."""

import logging
from collections.abc import Mapping
from functools import cache, lru_cache

import numpy as np

from e2e.decoding.base import Head
from e2e.decoding.framewise import FramewiseHead
from e2e.decoding.registry import HEADS
from e2e.search.settings import UNKNOWN_PENALTY, SearchSettings
from lm.model import LanguageModel
from lm.ngram.model import NgramModel
from lm.support.errors import InputError

_warn_once = cache(logging.getLogger(__name__).warning)
_TITLES = {head.role: head.title for head in HEADS.values()}


def searching_head(heads: Mapping[str, Head], search: str) -> Head:
    simplest, default = list(heads.values())[0], list(heads.values())[-1]  # noqa: RUF015
    if search not in (*heads, "greedy", "auto"):
        raise InputError(
            f"This model has no {_TITLES[search]}: its search is {' or '.join(heads)} or greedy."
        )
    return heads.get(search, simplest if search == "greedy" else default)


def is_joint(heads: Mapping[str, Head], settings: SearchSettings) -> bool:
    """Whether CTC shares the score with another head, in that one's search or by rescoring."""
    searches_alone = isinstance(searching_head(heads, settings.search), FramewiseHead)
    return "ctc" in heads and len(heads) > 1 and (settings.rescore or not searches_alone)


def resolve(
    heads: Mapping[str, Head], settings: SearchSettings, lm: LanguageModel | None = None
) -> SearchSettings:
    head = searching_head(heads, settings.search)
    only = float(head.role == "ctc")
    if settings.grammar:
        raise InputError("--grammar is for HMMs. Steer a neural model with --lm or --hotwords.")
    if len(heads) == 1 and settings.ctc_weight not in (None, only):
        raise InputError(
            f"This model has no {_TITLES['attention' if only else 'ctc']}, so --ctc-weight is {only:g}."
        )
    for each in heads.values() if settings.language else ():
        each.check_language(str(settings.language))
    if settings.search == "greedy":
        if settings.lm or settings.neural_lm or settings.hotwords:
            _warn_once("Greedy search uses no language model and no hotwords.")
        kept = {name: getattr(settings, name) for name in ("batch_size", "device", "language", "chunk")}
        return SearchSettings("greedy", **kept)
    settings = settings.updated(search=head.role)
    if not is_joint(heads, settings):
        settings = settings.updated(ctc_weight=only)
    settings = settings.with_defaults(
        beam=head.beam,
        ctc_weight=head.ctc_weights[1],
        lm_weight=head.lm_weight if settings.lm else None,
        neural_lm_weight=round(0.6 * head.lm_weight, 2) if settings.neural_lm else None,
    )
    cost = _word_cost(lm) if head.repays_lm and isinstance(lm, NgramModel) else 0.0
    return settings.with_defaults(length_bonus=round(cost * (settings.lm_weight or 0.0), 3))


@lru_cache(maxsize=1)
def _word_cost(lm: NgramModel) -> float:
    """Somewhat less than the entropy of its unigrams, since longer n-grams know better."""
    log_probs = lm.unigrams[np.isfinite(lm.unigrams) & (lm.unigrams < 0)].astype(np.float64)
    return 0.85 * float(-np.exp(log_probs) @ log_probs)


def tunable(
    heads: Mapping[str, Head], settings: SearchSettings, lm: LanguageModel | None
) -> dict[str, tuple[float, float]]:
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
        ranges["ctc_weight"] = searching_head(heads, settings.search).ctc_weights[::2]
    return ranges
