"""From a model's scores to words."""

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
