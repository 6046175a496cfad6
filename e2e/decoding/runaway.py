"""The guard against runaway output, which bonuses for length, hotwords and the internal LM can cause."""

from collections.abc import Sequence
from dataclasses import replace

from e2e.decoding.base import Decoding, SearchContext
from e2e.decoding.encoding import Encoding
from e2e.hypothesis import Hypothesis
from e2e.search.loops import LengthLimit

_BONUS_SCALES = (0.5, 0.2, 0.0)  # tried in turn while a search writes too much


def without_runaway(
    head: Decoding, encodings: Sequence[Encoding], lists: Sequence[list[Hypothesis]], context: SearchContext
) -> list[list[Hypothesis]]:
    """Return the n-best `lists` that `head` found, after mending those that ran away.

    A clip whose result is much longer or more repetitive than its greedy result is searched again with
    smaller bonuses, and at last with none. A loop that remains is the decoder's own, and is cut out.
    """
    lists = list(lists)
    suspects = [
        n
        for n, encoding in enumerate(encodings)
        if context.max_bonus_per_token and head.may_have_run_away(lists[n][0].text, encoding, context)
    ]
    references = head.greedy_spellings([encodings[n] for n in suspects], context) if suspects else []
    limits = dict(zip(suspects, map(LengthLimit.around, references), strict=True))
    for scale in _BONUS_SCALES:
        suspects = [n for n in suspects if not limits[n].allows(head.spellings(lists[n][0].tokens))]
        if not suspects:
            break
        results = head.search([encodings[n] for n in suspects], _with_scaled_bonuses(context, scale))
        for n, found in zip(suspects, results, strict=True):
            lists[n] = found
    return [head.without_loops(*pair, context) for pair in zip(lists, encodings, strict=True)]


def _with_scaled_bonuses(context: SearchContext, scale: float) -> SearchContext:
    """Return the context with each positive bonus multiplied by `scale`. Penalties stay as they are."""
    names = ("length_bonus", "prior_weight", "hotword_weight")
    given = {name: getattr(context.settings, name) or 0.0 for name in names}
    scaled = {name: min(value, scale * value) for name, value in given.items()}
    return replace(context, settings=context.settings.updated(**scaled))
