"""Replacing torch's functions while a network runs, so that the network's own code need not change."""

from collections.abc import Callable
from typing import Any

from torch import Tensor
from torch.nn import init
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


def without_random_init() -> FunctionOverrides:
    """Return a context in which layers skip their random initialisation, for weights that will be replaced.

    Memory that is never written is never taken, so a large model loads without a second copy of its weights.
    """
    fills = (init.kaiming_uniform_, init.uniform_, init.normal_, Tensor.uniform_, Tensor.normal_)
    return FunctionOverrides(dict.fromkeys(fills, lambda tensor, *_, **__: tensor))
