"""Compiles matrices of symbolic numbers into one function that computes them for all times at once.

An entry that follows the time goes into a table with a row for each time, and any other straight into its matrix. What
depends on the time alone, such as the sine of the season, is computed only once for all parameters.
"""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numba
import numpy as np

from pymc_anytime.compiled.jit import cached, caller, from_source, inlined, source_digest
from pymc_anytime.statespace.cpu.functions import FUNCTIONS
from pymc_anytime.statespace.tracing.scalars import FIXED, Code, level_of, write_code

_VECTOR, _MATRIX = numba.float64[::1], numba.float64[:, ::1]
# The part's number, theta, the data, what is known of each time, the flat matrix and the table.
FILL = numba.void(numba.int64, _VECTOR, _VECTOR, _MATRIX, _VECTOR, _MATRIX)
_call_fill = caller(FILL)
_NAME = re.compile(r"\bv\d+\b")


class Part(NamedTuple):
    """One matrix: its shape, what is ``known`` of each time, and the flat ``places`` of the table's columns."""

    number: int
    shape: tuple[int, int]
    known: np.ndarray
    places: np.ndarray


EXAMPLE = Part(0, (0, 0), np.empty((0, 0)), np.empty(0, np.int64))


@cached
def fill(address: int, part: Part, theta: np.ndarray, data: np.ndarray, rows: int) -> tuple[np.ndarray, np.ndarray]:
    """Return a part's matrix, and the first ``rows`` of its table."""
    flat, table = np.zeros(part.shape[0] * part.shape[1]), np.empty((rows, len(part.places)))
    _call_fill(address, (part.number, theta, data, part.known, flat, table))
    return flat.reshape(part.shape), table


@inlined
def update(matrix: np.ndarray, places: np.ndarray, table: np.ndarray, row: int) -> None:
    """Put one row of a table into its matrix."""
    for column in range(len(places)):
        matrix.flat[places[column]] = table[row, column]


def _of_the_time_alone(code: Code) -> list[str]:
    """Return the names of the statements that follow the time, and read neither theta nor the data."""
    others: set[str] = set()
    for name, expression in (text.split(" = ") for _, text in code.statements):
        if re.search(r"theta|\by\[", expression) or others.intersection(_NAME.findall(expression)):
            others.add(name)
    return [name for level, text in code.statements if level > FIXED and (name := text.split(" = ")[0]) not in others]


def _written(number: int, matrix: np.ndarray, clock: tuple[np.ndarray, ...], seen: int) -> tuple[Part, list[str], Code]:
    places = [place for place, entry in enumerate(matrix.flat) if entry != 0]
    timed = [place for place in places if level_of(matrix.flat[place]) > FIXED]
    code = write_code(matrix.flat[places])
    results = {place: re.sub(r"^cast", "", text) for place, text in zip(places, code.results, strict=True)}
    alone = _of_the_time_alone(code)
    rest = [(level, text) for level, text in code.statements if text.split(" = ")[0] not in alone]
    used = set(_NAME.findall(" ".join([*(text for _, text in rest), *results.values()])))
    columns = [name for name in alone if name in used]
    own = tuple(pair for pair in code.statements if pair[1].split(" = ")[0] in alone)
    values = Code(own, tuple(columns), code.foreign).evaluate(t=clock[0], dt=clock[1])
    known = np.array([np.broadcast_to(each, len(clock[0])) for each in values], float).reshape(-1, len(clock[0])).T
    truths = {text.split(" = ")[0] for _, text in own if re.search(r" (<|<=|>|>=|==|!=|&|\||\^) ", text)}
    body = [f"{name} = known[row, {i}]{' != 0' * (name in truths)}" for i, name in enumerate(columns)]
    body += [re.sub(r"\by\[(\d+)]", rf"data[row * {seen} + \1]", text) for level, text in rest if level > FIXED]
    body += [f"table[row, {column}] = {results[place]}" for column, place in enumerate(timed)]
    lines = [text for level, text in rest if level == FIXED]
    lines += [f"flat[{place}] = {text}" for place, text in results.items() if place not in timed]
    lines += ["for row in range(len(table)):", *(f"    {line}" for line in body)] * bool(timed)
    lines = [_NAME.sub(rf"\g<0>_{number}", line) for line in lines or ["pass"]]
    part = Part(number, (len(matrix), matrix.shape[1]), np.ascontiguousarray(known), np.array(timed, dtype=np.int64))
    return part, [f"if part == {number}:", *(f"    {line}" for line in lines)], code


def compile_parts(
    matrices: Sequence[np.ndarray], clocks: Sequence[tuple[np.ndarray, ...]], seen: int
) -> tuple[Any, list[Part]]:
    """Return the function of the type ``FILL``, not yet compiled, for matrices at some times and steps."""
    written = [_written(number, *pair, seen) for number, pair in enumerate(zip(matrices, clocks, strict=True))]
    head = "def fill_part(part, theta, data, known, flat, table):"
    source = "\n    ".join([head, *(line for _, lines, _ in written for line in lines)])
    foreign = [function for *_, code in written for function in code.foreign]
    names = FUNCTIONS | {function.name: function.in_numba() for function in foreign}
    key = source_digest(__name__) if all(function.key for function in foreign) else None
    options = {"fastmath": {"contract"}, "_nrt": False, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return from_source(source, "fill_part", names, key, **options), [part for part, *_ in written]
