"""Compiles a process's code into one function that runs a piece of it on a block of particles.

A piece is a loop over the lanes. Draws other than normal ones are made for a whole row at once, so they cut it into
several loops, between which values wait in the rows of the array ``work``.
"""

import re
from typing import Any, NamedTuple

from pymc_anytime.compiled import variates
from pymc_anytime.compiled.jit import from_source, source_digest, use_widest_vectors
from pymc_anytime.compiled.normals import LANES
from pymc_anytime.statespace.filters.cpu.functions import FUNCTIONS
from pymc_anytime.statespace.filters.cpu.lanes import ELAPSED, ERROR, NOISE, STEP
from pymc_anytime.statespace.tracing.pieces import ATTEMPT, CENTRE, DRIFT, EMIT, JUMP, OBSERVE
from pymc_anytime.statespace.tracing.scalars import CLOCKED, DRAWS, VARYING, Code

_NAME, _DRAW = re.compile(r"\bv\d+\b"), re.compile(rf"cast\(({'|'.join(DRAWS)})\((.*)\)\)")
_TRUTH = re.compile(r" (<|<=|>|>=|==|!=|&|\||\^) ")
_INPUT = re.compile(r"[xz]\[\d+]|h|elapsed")


class _Draw(NamedTuple):
    name: str
    kind: str
    parameters: list[str]


def _in_stages(code: Code) -> list[list[_Draw]]:
    """Group the draws, so that each group needs only those before it."""
    depths: dict[str, int] = {}
    stages: list[list[_Draw]] = []
    for name, expression in (text.split(" = ") for _, text in code.statements):
        depths[name] = depth = max((depths[used] for used in _NAME.findall(expression)), default=0)
        if found := _DRAW.fullmatch(expression):
            depths[name] += 1
            stages += [[]] * (depth == len(stages))
            stages[depth].append(_Draw(name, found[1], found[2].split(", ") if found[2] else []))
    return stages


class _Piece:
    """Writes the source of one piece. ``rows`` is how many of ``work`` it needs."""

    def __init__(self, piece: int, code: Code, dim: int) -> None:
        self._piece, self._code, self._dim = piece, code, dim
        # Densities and data are in double precision, and go to `out`.
        self._array, self._precision = ("out", "wide") if piece in (OBSERVE, EMIT) else ("block", "real")
        pairs = ((level, *text.split(" = ")) for level, text in code.statements if level >= CLOCKED)
        self._statements = {str(name): (level, str(expression)) for level, name, expression in pairs}
        self._stages = _in_stages(code)
        self._homes: dict[str, list[str]] = {}  # the lines of the loop that computed each value
        self._places: dict[str, int] = {}  # where in `work` a value waits
        self.rows = variates.OWN_ROWS + 2 * max(map(len, self._stages), default=0)

    def _new_place(self, name: str) -> int:
        self._places[name], self.rows = self.rows * LANES, self.rows + 1
        return self._places[name]

    def _recalled(self, name: str) -> str:
        if name not in self._places:
            self._homes[name].append(f"work[{self._new_place(name)} + lane] = {name}")
        (level, expression), cell = self._statements[name], f"work[{self._places[name]} + lane]"
        return f"{cell} != 0" if _TRUTH.search(expression) else f"cast({cell})" if level == VARYING else cell

    def _loop(self, outputs: dict[str, str]) -> list[str]:
        """Return the body of a loop that writes some expressions, computing only what no earlier loop has."""
        needed, lines = set(_NAME.findall(" ".join(outputs.values()))), list[str]()
        for name, (_, expression) in reversed(self._statements.items()):
            if name in needed and name not in self._homes and name not in self._places:
                needed.update(_NAME.findall(expression))
        for name, (_, expression) in self._statements.items():
            if name in needed:
                fresh = name not in self._homes and name not in self._places
                lines.append(f"{name} = {expression if fresh else self._recalled(name)}")
                if fresh and not _INPUT.fullmatch(expression):
                    self._homes[name] = lines
        lines += [f"{target} = {expression}" for target, expression in outputs.items()]
        return lines

    def _translated(self, text: str, part: int) -> str:
        def read(row: int) -> str:
            return f"{self._precision}(block[{row * LANES} + lane])"

        def named(found: re.Match[str]) -> str:
            return f"{found[0]}_{self._piece}_{part if found[0] in self._statements else ''}"

        dim = self._dim
        text = _NAME.sub(named, text).replace("cast(", f"{self._precision}(")
        text = re.sub(
            r"\b([xz])\[(\d+)]", lambda found: read(int(found[2]) + (found[1] == "z") * (2 * dim + NOISE)), text
        )
        return re.sub(r"\b(h|elapsed)$", lambda found: read(2 * dim + (STEP if found[1] == "h" else ELAPSED)), text)

    def lines(self) -> list[str]:
        """Return the source."""
        dim, parts = self._dim, []
        for stage in self._stages:
            starts = [(variates.OWN_ROWS + 2 * place) * LANES for place in range(len(stage))]
            pairs = list(zip(stage, starts, strict=True))
            outputs = {
                f"work[{start + i * LANES} + lane]": text
                for draw, start in pairs
                for i, text in enumerate(draw.parameters)
            }
            body, calls = self._loop(outputs), []
            for draw, start in pairs:
                arguments = (
                    getattr(variates, draw.kind.upper()),
                    "count",
                    "work",
                    start,
                    start + LANES,
                    self._new_place(draw.name),
                )
                calls.append(f"call_sampler(sampler, ({', '.join(map(str, arguments))}, streams))")
            parts.append((body, calls))
        second = [*range(dim, 2 * dim), 2 * dim + ERROR]
        rows = {CENTRE: second, ATTEMPT: second, JUMP: [*range(dim), 2 * dim + ELAPSED]}.get(self._piece)
        targets = (f"{self._array}[{row * LANES} + lane]" for row in rows or range(len(self._code.results)))
        parts.append((self._loop(dict(zip(targets, self._code.results, strict=False))), []))

        lines = [self._translated(text, 0) for level, text in self._code.statements if level < CLOCKED]
        for part, (body, calls) in enumerate(parts):
            lines += ["for lane in range(min(count, LANES)):"] * bool(body)
            lines += [*(f"    {self._translated(line, part)}" for line in body), *calls]
        return [f"if piece == {self._piece}:", *(f"    {line}" for line in lines or ["pass"])]


def compile_lanes(codes: dict[int, Code], dim: int, real: Any) -> tuple[Any, int]:
    """Return the function of ``lane_signature``, not yet compiled, and the rows of ``work`` that it needs."""
    pieces = [_Piece(piece, code, dim) for piece, code in sorted(codes.items()) if piece != DRIFT]
    head = ["def run_lanes(piece, count, block, out, theta, t, dt, y, work, streams, sampler):", "use_widest_vectors()"]
    source = "\n    ".join(head + [line for piece in pieces for line in piece.lines()])
    options = {"fastmath": {"contract"}, "_nrt": False, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    names = {
        "real": real,
        "LANES": LANES,
        "use_widest_vectors": use_widest_vectors,
        "call_sampler": variates.call_sampler,
    }
    foreign = [function for code in codes.values() for function in code.foreign]
    names |= {function.name: function.in_numba() for function in foreign}
    key = f"{real.__name__}{source_digest(__name__)}" if all(function.key for function in foreign) else None
    function = from_source(source, "run_lanes", FUNCTIONS | names, key, **options)
    return function, max(piece.rows for piece in pieces)
