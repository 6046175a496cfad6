"""numba kernels that release the GIL, are cached on disk, and log a notice when they compile."""

import hashlib
import logging
import sys
from collections.abc import Callable, Iterator
from contextlib import suppress
from enum import EnumMeta
from importlib import import_module
from types import CodeType, FunctionType, ModuleType
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import event
from numba.core.caching import FunctionCache, IndexDataCacheFile
from numba.core.runtime import rtsys
from numba.extending import is_jitted

log = logging.getLogger(__name__)
F = TypeVar("F", bound=Callable[..., Any])
_LIBRARIES = ("numba", "numpy", "llvmlite", "math")


def kernel(function: F) -> F:
    """Compile `function` on its first call."""
    return _compiled(function)


def fast_kernel(function: F) -> F:
    """Like `kernel`, but sums may be reordered and fused so that they vectorise. Infinities still work."""
    return _compiled(function, fastmath={"reassoc", "contract", "nsz", "arcp"})


def intrinsic(generator: Callable[..., Any]) -> Callable[..., Any]:
    """numba's `intrinsic`, typed for its callers: kernels call the result without the typing context."""
    return numba.extending.intrinsic(generator)


def _compiled(function: F, **options: Any) -> F:
    dispatcher: Any = numba.njit(nogil=True, error_model="numpy", **options)(function)
    if is_jitted(dispatcher):
        # numba tries the package's folder, then the user's cache folder, and raises if neither is writable.
        with suppress(RuntimeError):
            cast(Any, dispatcher)._cache = _ContentHashCache(dispatcher)
    return cast(F, dispatcher)


class _ContentHashCache(FunctionCache):
    """A disk cache that is fresh for as long as everything compiled into the kernel is unchanged.

    numba's own goes by the date of the kernel's file, and so keeps running old copies of the
    kernels and constants that came from other files. It has no public way to change that, so
    pyproject.toml admits only the versions that this class is tested with.
    """

    def __init__(self, dispatcher: Any) -> None:
        super().__init__(dispatcher.py_func)
        self._dispatcher = dispatcher

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        # The stamp cannot be computed at import, as the kernels that this one calls may be defined below it.
        stamp = hashlib.sha256("\0".join(_describe(self._dispatcher, set())).encode()).hexdigest()
        name = f"{self._py_func.__module__}.{self._py_func.__qualname__}".replace("<", "").replace(">", "")
        self._cache_file = IndexDataCacheFile(
            self.cache_path, f"{name}.{sys.implementation.cache_tag}", stamp
        )
        try:
            # numba's load_overload imports its whole compiler, which takes a third of a short command's time.
            # Code that is compiled already needs only the runtime, and the secrets of Python's hashes.
            import_module("numba.cpython.hashing")
            rtsys.initialize(target_context)
            return self._load_overload(sig, target_context)
        except Exception:  # a damaged file, or one that names a class that is gone
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(OSError):  # a full disk costs only the next start's compilation
            super().save_overload(sig, data)

    def _index_key(self, sig: Any, codegen: Any) -> Any:
        return super()._index_key(sig, codegen), tuple(_field_names(sig))


def _field_names(kinds: Any) -> Iterator[str]:
    """Yield the field names of a signature's named tuples, whose order numba's own cache key ignores."""
    for kind in getattr(kinds, "args", kinds):
        if isinstance(kind, numba.types.BaseTuple):
            yield from getattr(kind, "fields", ())
            yield from _field_names(kind)


def _describe(value: Any, seen: set[int], names: tuple[str, ...] = ()) -> Iterator[str]:
    """Yield text that identifies all that numba compiles in for `value`, given the attributes `names`."""
    if is_jitted(value):
        options = value.targetoptions.items()
        yield repr(sorted((key, sorted(on) if isinstance(on, set) else on) for key, on in options))
        yield from _describe(value.py_func, seen)
    elif isinstance(value, FunctionType) and not _is_library(value.__module__) and id(value) not in seen:
        seen.add(id(value))
        cells = tuple(cell.cell_contents for cell in value.__closure__ or ())
        yield from _describe((value.__defaults__, cells), seen)
        yield from _describe_code(value.__code__, value.__globals__, seen)
    elif isinstance(value, ModuleType) and not _is_library(value.__name__):
        members = (vars(value).get(name) for name in names)
        yield from _describe(tuple(member for member in members if not isinstance(member, ModuleType)), seen)
    elif isinstance(value, tuple):
        for item in value:
            yield from _describe(item, seen)
    elif isinstance(value, np.ndarray):
        yield f"{value.dtype}{value.shape}{hashlib.sha256(value.tobytes()).hexdigest()}"
    elif isinstance(value, EnumMeta):
        yield repr(value.__members__)
    elif isinstance(value, type):
        yield f"{value.__qualname__}{getattr(value, '_fields', '')}"
    elif isinstance(value, int | float | complex | str | bytes | frozenset | np.generic | np.dtype | None):
        yield repr(value)
    elif hasattr(value, "_defn"):  # an intrinsic
        yield from _describe(value._defn, seen)
    else:
        yield getattr(value, "__name__", type(value).__name__)


def _describe_code(code: CodeType, scope: dict[str, Any], seen: set[int]) -> Iterator[str]:
    yield f"{code.co_code.hex()}{code.co_names}{code.co_varnames}"
    for value in (*code.co_consts, *(scope[name] for name in code.co_names if name in scope)):
        if isinstance(value, CodeType):
            yield from _describe_code(value, scope, seen)
        else:
            yield from _describe(value, seen, code.co_names)


def _is_library(module: str | None) -> bool:
    return (module or "").partition(".")[0] in _LIBRARIES


class _CompilationLogger(event.Listener):
    """Logs one notice when the first of this project's kernels starts to compile."""

    announced = False

    def on_start(self, started: event.Event) -> None:
        module = started.data["dispatcher"].py_func.__module__ or ""
        if not self.announced and module.partition(".")[0] in ("lm", "e2e"):
            self.announced = True
            log.info("Compiling inner loops for this machine. They are cached, so this happens once.")

    def on_end(self, ended: event.Event) -> None:
        pass


event.register("numba:compile", _CompilationLogger())
