"""Replacing torch's functions while a network runs, so that the network's own code need not change."""

from collections.abc import Callable
from typing import Any

from torch.overrides import TorchFunctionMode

Rules = dict[Callable[..., Any], Callable[..., Any]]
"""Torch functions, each with the function to call in its place."""


class FunctionOverrides(TorchFunctionMode):
    """A context in which each torch function among the `rules` is replaced by its rule, in this thread."""

    def __init__(self, rules: Rules) -> None:
        super().__init__()
        self._rules = rules

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        return self._rules.get(function, function)(*args, **kwargs or {})
