"""A graph from a vector to a vector, as a compiled function with memory of its own."""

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
from pymc_anytime.model.codegen import rules
from pymc_anytime.model.codegen.separation import Separated
from pymc_anytime.model.codegen.tensors import ALIGNMENT, Writer, aligned, whole
from pymc_anytime.model.signature import SIGNATURE, call_at

# With no handle it writes the bytes that it needs. With no row it computes what depends on the data alone.
_SOURCE = """
def routine(handle, row, out, beta):
    use_widest_vectors()
    body(handle, row, out)
"""
# By key. Machine code is never freed, so these need not be either.
_compiled: dict[str, Any] = {}

# Turns separated outputs into the vector that they are to read, and the one to write.
Finish = Callable[[list[Any]], tuple[Any, Any]]


def _body(graph: Separated, finish: Finish, length: int) -> Any:
    # Not the data, which the compiled function would keep alive.
    outputs, inputs = graph.outputs, graph.inputs

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        vector, output = finish(outputs)
        row, out = (context.make_array(signature.args[place])(context, builder, values[place]) for place in (1, 2))
        row_start, out_start = row.data, out.data
        memory = builder.inttoptr(values[0], ir.IntType(8).as_pointer())
        asking, preparing, running = (ir.IRBuilder(builder.append_basic_block()) for _ in range(3))
        end = builder.append_basic_block()
        with builder.if_then(builder.icmp_signed("==", values[0], whole(0))):
            builder.branch(asking.block)
        builder.cbranch(builder.icmp_signed("==", row.nitems, whole(0)), preparing.block, running.block)

        writer = Writer(context, preparing, running, memory)
        given = {variable: writer.empty(variable.type.shape, variable.dtype, True) for variable in inputs}
        given[vector] = writer.in_memory(lambda _: row_start, (length,), "float64", False)
        (result,) = rules.write_graph(writer, [output], given)
        writer.fill(writer.in_memory(lambda _: out_start, result.shape, "float64", False), result)
        asking.store(ir.DoubleType()(writer.bytes), out_start)
        for branch in (asking, preparing, running):
            branch.branch(end)
        builder.position_at_end(end)

    def typer(_context: Any, handle: Any, row: Any, out: Any) -> Any:
        return numba.void(handle, row, out), generate

    return intrinsic(typer)


class Routine:
    """Compiled code at ``address``, with its data and scratch arrays at ``handle``.

    ``finish`` runs only if no cache has the code, so ``key`` must identify it. It reads a vector of this ``length``.
    """

    def __init__(self, graph: Separated, finish: Finish, key: str, length: int) -> None:
        settings = pytensor.__version__, pm.__version__, pytensor.config.floatX, pytensor.config.numba__fastmath
        key = f"{graph.key}{key}{length}{settings}{source_digest(__name__)}"
        if (function := _compiled.get(key)) is None:
            options = {"fastmath": FAST_MATH, "no_cpython_wrapper": True, "no_cfunc_wrapper": True, "nogil": False}
            names = {"body": _body(graph, finish, length), "use_widest_vectors": use_widest_vectors}
            function = from_source(_SOURCE, "routine", names, key, **options)
        self.address = address_of(function, SIGNATURE)
        _compiled[key] = function

        call_at(self.address, 0, np.empty(0), needed := np.empty(1))
        self._memory = np.zeros(math.ceil(needed[0]) + ALIGNMENT, np.uint8)
        start = -self._memory.ctypes.data % ALIGNMENT
        self.handle = int(self._memory.ctypes.data) + start
        for array in graph.data:
            self._memory[start : start + array.nbytes] = np.ascontiguousarray(array).reshape(-1).view(np.uint8)
            start += aligned(array.nbytes)
        call_at(self.address, self.handle, np.empty(0), needed)
