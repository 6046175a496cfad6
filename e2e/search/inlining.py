"""Kernels that are handed tuples of arrays.

numba counts a reference to every array of a tuple each time that is passed on, and a call copies
all their descriptions. In the CTC search that took four fifths of the time.
"""

from collections.abc import Callable
from typing import Any, cast

import numpy as np
from numba.extending import register_jitable

from lm.support.jit import F, kernel

widen = cast(Callable[[Any], int], np.int64)
"""Makes an integer 64 bits wide, so that a helper is compiled for one signature only."""


def borrowing_kernel(function: F) -> F:
    """A kernel that counts no references, and so can neither make nor return an array."""
    dispatcher: Any = kernel(function)
    getattr(dispatcher, "targetoptions", {}).update(_nrt=False, no_cfunc_wrapper=True)
    return cast(F, dispatcher)


def inlined(function: F) -> F:
    """A plain function that kernels may call too, which compiles it into them. It cannot make an array."""
    options = {"forceinline": True, "_nrt": False, "no_cfunc_wrapper": True, "error_model": "numpy"}
    return cast(F, register_jitable(**options)(function))
