"""Running numba kernels on torch's own OpenMP threads.

Those threads spin between torch's operations, so a second pool, such as numba's, would compete with them.
"""

import ctypes
from functools import cache
from typing import Any

import torch
from llvmlite import ir
from numba import types
from numba.core import cgutils

from lm.support.jit import intrinsic

_INT32 = ir.IntType(32)
_INT64 = ir.IntType(64)


@cache
def openmp_address() -> int | None:
    """Return the address of GOMP_parallel in the OpenMP library that torch is linked to, if there is one."""
    try:
        return ctypes.cast(ctypes.CDLL(torch._C.__file__).GOMP_parallel, ctypes.c_void_p).value
    except (OSError, AttributeError):
        return None


@intrinsic
def on_all_threads(context: Any, openmp: Any, threads: Any, kernel: Any, arguments: Any) -> Any:
    """Call ``kernel(*arguments)`` on every thread, and return whether all the calls succeeded.

    `openmp` is the `openmp_address`. The calls divide their work with `take_number`.
    """
    kernel_signature = kernel.get_call_type(context, tuple(arguments), {})

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address, thread_count, _, packed = values
        shared = cgutils.alloca_once_value(builder, cgutils.pack_struct(builder, [packed, cgutils.true_bit]))
        task_type = ir.FunctionType(ir.VoidType(), [shared.type])
        task = ir.Function(builder.module, task_type, builder.module.get_unique_name("task"))
        task.linkage = "internal"
        compiled = kernel.dispatcher.overloads[kernel_signature.args]
        context.add_linking_libs([compiled.library])

        thread = ir.IRBuilder(task.append_basic_block())
        unpacked = cgutils.unpack_tuple(thread, thread.load(cgutils.gep(thread, task.args[0], 0, 0)))
        status, _ = context.call_internal_no_propagate(thread, compiled.fndesc, kernel_signature, unpacked)
        with thread.if_then(status.is_error):
            thread.store(cgutils.false_bit, cgutils.gep(thread, task.args[0], 0, 1))
        thread.ret_void()

        start_type = ir.FunctionType(ir.VoidType(), [task.type, shared.type, _INT32, _INT32])
        start = builder.inttoptr(address, start_type.as_pointer())
        builder.call(start, [task, shared, builder.trunc(thread_count, _INT32), _INT32(0)])
        return builder.load(cgutils.gep(builder, shared, 0, 1))

    return types.boolean(types.int64, types.int64, kernel, arguments), generate


@intrinsic
def take_number(context: Any, counter: Any) -> Any:
    """Return ``counter[0]`` of an int64 array and add one to it, atomically."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        first = context.make_array(counter)(context, builder, values[0]).data
        return builder.atomic_rmw("add", first, _INT64(1), "monotonic")

    return types.int64(counter), generate
