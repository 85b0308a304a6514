"""Finds which outputs of a function depend on which inputs, with few evaluations.

The inputs are split into ever smaller blocks. Blocks that share no output get the same *colour* and are nudged together
(Curtis, Powell and Reid), so a sparse pattern takes a number of evaluations that grows with the logarithm of its size.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

_MOST_ENTRIES = 2**22  # a pattern with more counts as dense; their indices and values then take 100 MB
_ENTRIES_AN_OUTPUT = 16  # that limit grows by so many for each output, since a large model may still be sparse
_PARTS = 8  # into which a block is split; more take more evaluations, and fewer take more colourings
_NUMBERS_AT_ONCE = 2**22  # in the nudges of one call, or in its results: 32 MB


class Sparsity(NamedTuple):
    """The ``rows`` and ``columns`` of a Jacobian's entries, and each column's colour, or -1 if it has none."""

    rows: np.ndarray
    columns: np.ndarray
    colours: np.ndarray


class _InputBlock(NamedTuple):
    """Some ``inputs``, and the ``outputs`` that they may change."""

    inputs: np.ndarray
    outputs: np.ndarray


def _greedy_colours(blocks: Sequence[_InputBlock], outputs: int) -> list[int]:
    """Give each block the first colour that no block with a common output has."""
    taken: list[np.ndarray] = []  # for each colour, which outputs its blocks change
    colours = []
    for block in blocks:
        colour = next((place for place, used in enumerate(taken) if not used[block.outputs].any()), len(taken))
        if colour == len(taken):
            taken.append(np.zeros(outputs, dtype=bool))
        taken[colour][block.outputs] = True
        colours.append(colour)
    return colours


def _split(blocks: Sequence[_InputBlock], outputs: int) -> list[list[_InputBlock]]:
    """Return the parts of some blocks, in groups that share no output."""
    groups: dict[tuple[int, int], list[_InputBlock]] = {}
    for block, colour in zip(blocks, _greedy_colours(blocks, outputs), strict=True):
        for place, inputs in enumerate(np.array_split(block.inputs, min(_PARTS, len(block.inputs)))):
            groups.setdefault((colour, place), []).append(_InputBlock(inputs, block.outputs))
    return list(groups.values())


def sparsity_of(changes: Callable[[np.ndarray], np.ndarray], inputs: np.ndarray, dim: int) -> Sparsity | None:
    """Return the pattern for some of ``dim`` inputs, or None if it is dense.

    ``changes`` takes rows of nudges, and returns for each how the outputs change.
    """
    # Equal nudges would cancel in a difference of two inputs.
    sizes = np.random.default_rng(0).uniform(1, 2, dim)
    outputs = changes(np.zeros((1, dim))).shape[1]
    at_once = 1 + _NUMBERS_AT_ONCE // max(dim, outputs)
    blocks = [_InputBlock(inputs, np.arange(outputs))] if len(inputs) else []
    single: list[_InputBlock] = []  # the blocks of one input, which are split no further
    while blocks:
        groups = _split(blocks, outputs)
        blocks = []
        entries = sum(len(block.outputs) for block in single)
        for start in range(0, len(groups), at_once):
            batch = groups[start : start + at_once]
            nudges = np.zeros((len(batch), dim))
            for nudge, group in zip(nudges, batch, strict=True):
                nudged = np.concatenate([block.inputs for block in group])
                nudge[nudged] = sizes[nudged]
            for change, group in zip(changes(nudges), batch, strict=True):
                for block in group:
                    narrowed = _InputBlock(block.inputs, block.outputs[change[block.outputs] != 0])
                    entries += len(narrowed.outputs)
                    if not len(narrowed.outputs):
                        continue
                    if len(block.inputs) == 1:
                        single.append(narrowed)
                    else:
                        blocks.append(narrowed)
            if entries > _MOST_ENTRIES + _ENTRIES_AN_OUTPUT * outputs:
                return None
    return _pattern(sorted(single, key=lambda block: block.inputs[0]), dim, outputs)


def _pattern(single: Sequence[_InputBlock], dim: int, outputs: int) -> Sparsity:
    inputs = np.array([block.inputs[0] for block in single], dtype=int)
    colours = np.full(dim, -1)
    colours[inputs] = _greedy_colours(single, outputs)
    rows = np.concatenate([np.zeros(0, dtype=int), *(block.outputs for block in single)])
    return Sparsity(rows, np.repeat(inputs, [len(block.outputs) for block in single]), colours)
