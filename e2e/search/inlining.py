"""numba decorators for kernels that take tuples of arrays, which turn reference counting off.

numba counts a reference to every array of a tuple each time that the tuple is passed on, and a call copies
all the arrays' descriptors. Without these decorators, that is four fifths of the CTC search's time.
"""

from collections.abc import Callable
from typing import Any, cast

import numpy as np
from numba.extending import register_jitable

from lm.support.jit import F, kernel

as_int64 = cast(Callable[[Any], int], np.int64)
"""Casts an integer to 64 bits, so that a helper is compiled for one signature only."""


def borrowing_kernel(function: F) -> F:
    """Compile `function` without reference counting. It can neither allocate nor return an array."""
    dispatcher: Any = kernel(function)
    getattr(dispatcher, "targetoptions", {}).update(_nrt=False, no_cfunc_wrapper=True)
    return cast(F, dispatcher)


def inlined(function: F) -> F:
    """Let kernels call `function`, which is inlined into them and cannot allocate. Python can call it too."""
    options = {"forceinline": True, "_nrt": False, "no_cfunc_wrapper": True, "error_model": "numpy"}
    return cast(F, register_jitable(**options)(function))
