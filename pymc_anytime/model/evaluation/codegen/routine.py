"""A graph from a vector to a vector, as a compiled function with memory of its own.

The function has a density's signature, and its *handle* is the address of that memory. The data lie at its start, and
the arrays that are computed follow. The function does one of three things:

- With a handle of zero, it writes the number of bytes that it needs.
- With an empty row, it computes the arrays that depend on the data alone.
- Otherwise it computes the graph at the row.
"""

import math
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
import pymc as pm
import pytensor
from llvmlite import ir
from numba.extending import intrinsic

from pymc_anytime.compiled.jit import FAST_MATH, address_of, from_source, source_digest, use_widest_vectors
from pymc_anytime.model.evaluation.codegen.rules import write_graph
from pymc_anytime.model.evaluation.codegen.separation import Separated
from pymc_anytime.model.evaluation.codegen.tensors import ALIGNMENT, Writer, aligned, int64
from pymc_anytime.model.signature import SIGNATURE, call_at

_SOURCE = """
def routine(handle, row, out, beta):
    use_widest_vectors()
    body(handle, row, out)
"""
# The functions of this process, by key. Machine code is never freed, so these need not be either.
_compiled: dict[str, Any] = {}

# Turns separated outputs into the symbolic vector that the routine reads, and the one that it writes.
Finish = Callable[[list[Any]], tuple[Any, Any]]


def _body(graph: Separated, finish: Finish, length: int) -> Any:
    """Return a function that Numba replaces by the graph's code wherever it is called."""
    # The compiled function keeps alive whatever `generate` refers to, which must not include the data.
    outputs = graph.outputs
    inputs = graph.inputs

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        vector, output = finish(outputs)
        handle = arguments[0]
        row = context.make_array(signature.args[1])(context, builder, arguments[1])
        out = context.make_array(signature.args[2])(context, builder, arguments[2])
        row_start = row.data
        out_start = out.data
        memory = builder.inttoptr(handle, ir.IntType(8).as_pointer())

        asking = ir.IRBuilder(builder.append_basic_block())
        preparing = ir.IRBuilder(builder.append_basic_block())
        running = ir.IRBuilder(builder.append_basic_block())
        end = builder.append_basic_block()
        with builder.if_then(builder.icmp_signed("==", handle, int64(0))):
            builder.branch(asking.block)
        builder.cbranch(builder.icmp_signed("==", row.nitems, int64(0)), preparing.block, running.block)

        writer = Writer(context, preparing, running, memory)
        given = {variable: writer.empty(variable.type.shape, variable.dtype, fixed=True) for variable in inputs}
        given[vector] = writer.in_memory(lambda _: row_start, [length], "float64", fixed=False)
        (result,) = write_graph(writer, [output], given)
        writer.fill(writer.in_memory(lambda _: out_start, result.shape, "float64", fixed=False), result)
        asking.store(ir.DoubleType()(writer.bytes), out_start)

        for branch in (asking, preparing, running):
            branch.branch(end)
        builder.position_at_end(end)

    def typer(_context: Any, handle: Any, row: Any, out: Any) -> Any:
        return numba.void(handle, row, out), generate

    return intrinsic(typer)


def _function(graph: Separated, finish: Finish, length: int, key: str) -> Any:
    """Return the routine's Numba function, which is yet to be compiled or loaded from the disk cache."""
    names = {"body": _body(graph, finish, length), "use_widest_vectors": use_widest_vectors}
    options = {"fastmath": FAST_MATH, "no_cpython_wrapper": True, "no_cfunc_wrapper": True, "nogil": False}
    return from_source(_SOURCE, "routine", names, key, **options)


class Routine:
    """Compiled code at ``address``, with its data and scratch arrays at ``handle``.

    ``finish`` runs only if no cache has the code, so ``key`` must identify it. It reads a vector of this ``length``.
    """

    def __init__(self, graph: Separated, finish: Finish, key: str, length: int) -> None:
        settings = [pytensor.__version__, pm.__version__, pytensor.config.floatX, pytensor.config.numba__fastmath]
        key = f"{graph.key}{key}{length}{settings}{source_digest(__name__)}"
        function = _compiled[key] if key in _compiled else _function(graph, finish, length, key)
        self.address = address_of(function, SIGNATURE)
        _compiled[key] = function

        no_row = np.empty(0)
        needed_bytes = np.empty(1)
        call_at(self.address, 0, no_row, needed_bytes)
        self._memory = np.zeros(math.ceil(needed_bytes[0]) + ALIGNMENT, np.uint8)
        start = -self._memory.ctypes.data % ALIGNMENT
        self.handle = int(self._memory.ctypes.data) + start
        for array in graph.data:
            self._memory[start : start + array.nbytes] = np.ascontiguousarray(array).reshape(-1).view(np.uint8)
            start += aligned(array.nbytes)
        call_at(self.address, self.handle, no_row, np.empty(1))
