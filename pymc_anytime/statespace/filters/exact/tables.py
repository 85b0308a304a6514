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
from pymc_anytime.statespace.filters.cpu.numba_functions import FUNCTIONS
from pymc_anytime.statespace.tracing.scalars import FIXED, Code, level_of, write_code

_VECTOR = numba.float64[::1]
_MATRIX = numba.float64[:, ::1]
# The part's number, theta, the data, what is known of each time, the flat matrix and the table.
FILL = numba.void(numba.int64, _VECTOR, _VECTOR, _MATRIX, _VECTOR, _MATRIX)
_call_fill = caller(FILL)

# What to look for in a statement: the name of another, a number of the data, and an operation that gives a truth value.
_NAME = re.compile(r"\bv\d+\b")
_DATUM = re.compile(r"\by\[(\d+)]")
_TRUTH = re.compile(r" (<|<=|>|>=|==|!=|&|\||\^) ")


class StepTimes(NamedTuple):
    """The times at which a matrix is needed, and the lengths of the steps that end at them."""

    times: np.ndarray
    lengths: np.ndarray


class Part(NamedTuple):
    """One matrix of a process, as the compiled function fills it."""

    number: int  # by which the function selects this matrix
    shape: tuple[int, int]
    known: np.ndarray  # a row for each time, with the values that depend on the time alone
    places: np.ndarray  # for each column of the table, the place of its entry in the flat matrix


EXAMPLE = Part(0, (0, 0), np.empty((0, 0)), np.empty(0, np.int64))  # Numba takes only the types from this.


@cached
def fill(address: int, part: Part, theta: np.ndarray, data: np.ndarray, rows: int) -> tuple[np.ndarray, np.ndarray]:
    """Return a part's matrix, and the first ``rows`` of its table."""
    flat = np.zeros(part.shape[0] * part.shape[1])
    table = np.empty((rows, len(part.places)))
    _call_fill(address, (part.number, theta, data, part.known, flat, table))
    return flat.reshape(part.shape), table


@inlined
def move_to(matrix: np.ndarray, places: np.ndarray, table: np.ndarray, row: int) -> None:
    """Put one row of a table into its matrix."""
    for column in range(len(places)):
        matrix.flat[places[column]] = table[row, column]


def _name_of(statement: str) -> str:
    return statement.partition(" = ")[0]


def _of_the_time_alone(code: Code) -> dict[str, tuple[int, str]]:
    """Return, by name, the statements that follow the time and read neither theta nor the data."""
    others: set[str] = set()
    alone = {}
    for level, text in code.statements:
        if "theta" in text or _DATUM.search(text) or others.intersection(_NAME.findall(text)):
            others.add(_name_of(text))
        elif level > FIXED:
            alone[_name_of(text)] = level, text
    return alone


def _tabulated(code: Code, steps: StepTimes) -> np.ndarray:
    """Return the results of code that reads the time alone, with a row for each time."""
    known = np.empty((len(steps.times), len(code.results)))
    for column, values in enumerate(code.evaluate(t=steps.times, dt=steps.lengths)):
        known[:, column] = values
    return known


def _indented(lines: list[str]) -> list[str]:
    return [f"    {line}" for line in lines]


def _written(number: int, matrix: np.ndarray, steps: StepTimes, seen: int) -> tuple[Part, list[str], Code]:
    """Return a matrix's part, the lines that fill it, and the code that they come from."""
    places = [place for place, entry in enumerate(matrix.flat) if entry != 0]
    timed = [place for place in places if level_of(matrix.flat[place]) > FIXED]
    code = write_code(matrix.flat[places])
    results = {place: text.removeprefix("cast") for place, text in zip(places, code.results, strict=True)}

    alone = _of_the_time_alone(code)
    rest = [(level, text) for level, text in code.statements if _name_of(text) not in alone]
    used = set(_NAME.findall(" ".join([*(text for _, text in rest), *results.values()])))
    columns = [name for name in alone if name in used]
    known = _tabulated(Code(tuple(alone.values()), tuple(columns), code.foreign), steps)

    lines = [text for level, text in rest if level == FIXED]
    lines += [f"flat[{place}] = {text}" for place, text in results.items() if place not in timed]
    if timed:
        body = []
        for column, name in enumerate(columns):
            _, statement = alone[name]
            as_truth = " != 0" if _TRUTH.search(statement) else ""
            body.append(f"{name} = known[row, {column}]{as_truth}")
        body += [_DATUM.sub(rf"data[row * {seen} + \1]", text) for level, text in rest if level > FIXED]
        body += [f"table[row, {column}] = {results[place]}" for column, place in enumerate(timed)]
        lines += ["for row in range(len(table)):", *_indented(body)]
    # All parts share one function, in which a name must keep its type.
    lines = [_NAME.sub(rf"\g<0>_{number}", line) for line in lines]

    part = Part(number, (len(matrix), matrix.shape[1]), known, np.array(timed, dtype=np.int64))
    return part, [f"if part == {number}:", *_indented(lines or ["pass"])], code


def compile_parts(matrices: Sequence[tuple[np.ndarray, StepTimes]], seen: int) -> tuple[Any, list[Part]]:
    """Return the function of the type ``FILL``, not yet compiled, and the part of each matrix."""
    parts = []
    source = ["def fill_part(part, theta, data, known, flat, table):"]
    foreign: list[Any] = []
    for number, (matrix, steps) in enumerate(matrices):
        part, lines, code = _written(number, matrix, steps, seen)
        parts.append(part)
        source += _indented(lines)
        foreign += code.foreign
    names = FUNCTIONS | {function.name: function.in_numba() for function in foreign}
    key = source_digest(__name__) if all(function.key for function in foreign) else None
    options = {"fastmath": {"contract"}, "_nrt": False, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return from_source("\n".join(source), "fill_part", names, key, **options), parts
