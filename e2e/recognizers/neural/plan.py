"""Which search a network can run, and with which defaults."""

import logging
from functools import cache

from e2e.models.network import Network
from e2e.search.fusion import UNKNOWN_PENALTY
from e2e.search.settings import SearchSettings
from lm.errors import InputError
from lm.model import LanguageModel

_warn_once = cache(logging.getLogger(__name__).warning)


def resolve(network: Network, settings: SearchSettings) -> SearchSettings:
    has_ctc, has_decoder = network.ctc is not None, network.decoder is not None
    search = settings.search if settings.search != "auto" else "attention" if has_decoder else "ctc"
    if settings.grammar:
        raise InputError("--grammar is for HMMs. Steer a neural model with --lm or --hotwords.")
    if not has_ctc and (search == "ctc" or settings.ctc_weight):
        raise InputError(
            "This model has no trained CTC head, so --search ctc and --ctc-weight cannot be used."
        )
    if not has_decoder and (search == "attention" or settings.ctc_weight not in (None, 1)):
        raise InputError(
            "This model has no attention decoder: its search is ctc or greedy, and --ctc-weight is 1."
        )
    if search == "greedy":
        if settings.lm or settings.neural_lm or settings.hotwords:
            _warn_once("Greedy search uses no language model and no hotwords.")
        return SearchSettings("greedy", batch_size=settings.batch_size, device=settings.device)
    if not (has_ctc and has_decoder and (search == "attention" or settings.rescore)):
        settings = settings.updated(ctc_weight=float(has_ctc))
    return settings.updated(search=search).with_defaults(
        beam=32 if search == "ctc" else 10,
        ctc_weight=0.5,
        lm_weight=0.5 if settings.lm else None,
        neural_lm_weight=0.3 if settings.neural_lm else None,
        length_bonus=0.0,
    )


def tunable(
    network: Network, settings: SearchSettings, lm: LanguageModel | None
) -> dict[str, tuple[float, float]]:
    if settings.search == "greedy":
        return {}
    ranges = {"length_bonus": (-2.0, 5.0) if lm else (-1.0, 3.0)}
    if lm:
        ranges["lm_weight"] = (0.0, 1.5)
        if lm.units.are_words and not settings.closed_vocabulary:
            ranges["unknown_penalty"] = (0.0, 3 * UNKNOWN_PENALTY)
    if settings.neural_lm:
        ranges["neural_lm_weight"] = (0.0, 1.2)
    if network.ctc and network.decoder and (settings.search == "attention" or settings.rescore):
        ranges["ctc_weight"] = (0.1, 0.9)
    return ranges
