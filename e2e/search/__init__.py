"""The searches that turn a model's scores into words. They work on NumPy arrays, and know no model class.

- `ctc`, `prefixes`: CTC prefix beam search. `greedy` is best-path decoding.
- `transducer`: RNN-T beam search, and forward-backward and Viterbi alignment on the RNN-T lattice.
- `attention`: label-synchronous beam search, with CTC prefix scoring for joint CTC/attention decoding.
- `fusion`: shallow fusion with an n-gram, with LM look-ahead (`lookahead`) and contextual biasing
  (`hotwords`).
- `internal_lm`: internal LM subtraction (LODR).
- `alignment`: CTC forced alignment and forward-backward.
- `labels`, `notations`, `compatibility`: the text of a model's labels, and how an LM's units match them.
- `jsgf`: JSGF grammars.
"""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from e2e.search.ctc import CtcBeamSearch

__all__ = ["CtcBeamSearch"]


def __getattr__(name: str) -> Any:
    """Import the search on first use, so that reading settings does not load numba."""
    if name == "CtcBeamSearch":
        from e2e.search.ctc import CtcBeamSearch

        return CtcBeamSearch
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
