"""Stores the paths of a filter's particles as a tree (Jacob, Murray and Rubenthaler, 2015).

Most branches die within a few resamplings, and their slots are used again. For T times and N particles the
tree then needs about T + N log N slots in place of T N.
"""

from typing import NamedTuple

import numpy as np

from pymc_anytime.statespace.filters.cpu.block import allocating


class Tree(NamedTuple):
    """A state and a parent for each slot. ``free[:spare[0]]`` are unused, and each particle has a leaf."""

    states: np.ndarray
    parents: np.ndarray
    free: np.ndarray
    spare: np.ndarray
    leaves: np.ndarray


@allocating
def new_tree(size: int, dim: int) -> Tree:
    """Return a tree without slots, for ``size`` particles."""
    nothing = np.empty(0, np.int64)
    return Tree(np.empty((0, dim)), nothing, nothing, np.zeros(1, np.int64), np.full(size, -1))


@allocating
def _with_room(tree: Tree) -> Tree:
    """Free the slots from which no particle descends, and grow the tree if that leaves it half full."""
    slots, dim = tree.states.shape
    alive, living = np.zeros(slots, np.bool_), 0
    for slot in tree.leaves:
        while slot >= 0 and not alive[slot]:
            alive[slot] = True
            living += 1
            slot = tree.parents[slot]
    room = 4 * (living + len(tree.leaves))
    if room > 2 * slots:
        grown = Tree(np.empty((room, dim)), np.empty(room, np.int64), np.empty(room, np.int64), tree.spare, tree.leaves)
        for slot in range(slots):
            grown.parents[slot] = tree.parents[slot]
            for j in range(dim):
                grown.states[slot, j] = tree.states[slot, j]
    else:
        grown = tree
    tree.spare[0] = 0
    for slot in range(len(grown.free)):
        if slot >= slots or not alive[slot]:
            grown.free[tree.spare[0]] = slot
            tree.spare[0] += 1
    return grown


@allocating
def extended(tree: Tree, states: np.ndarray, ancestors: np.ndarray) -> Tree:
    """Return the tree with a generation more. ``states`` has a row for each component."""
    size = len(tree.leaves)
    if tree.spare[0] < size:
        tree = _with_room(tree)
    tree.spare[0] -= size
    slots = tree.free[tree.spare[0] :]
    for i in range(size):
        tree.parents[slots[i]] = tree.leaves[ancestors[i]]
        for j in range(tree.states.shape[1]):
            tree.states[slots[i], j] = states[j, i]
    for i in range(size):
        tree.leaves[i] = slots[i]
    return tree


@allocating
def trace_back(tree: Tree, particle: int, path: np.ndarray) -> None:
    """Write a particle's states, one time after another, into a flat array."""
    slot, dim = tree.leaves[particle], tree.states.shape[1]
    for start in range(len(path) - dim, -1, -dim):
        for j in range(dim):
            path[start + j] = tree.states[slot, j]
        slot = tree.parents[slot]
