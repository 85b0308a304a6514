"""Stores the paths of a filter's particles as a tree (Jacob, Murray and Rubenthaler, 2015).

Most branches die within a few resamplings, and their slots are used again. For T times and N particles the
tree then needs about T + N log N slots in place of T N.
"""

from typing import NamedTuple

import numpy as np

from pymc_anytime.statespace.filters.cpu.block import allocating

_NO_PARENT = -1  # in place of a slot, before the first generation
# A tree grows to this multiple of the slots in use. More would take memory, and fewer would need freeing more often.
_GROWTH = 4


class Tree(NamedTuple):
    """The states of a filter's particles and of their ancestors, each in a slot."""

    states: np.ndarray  # the state in each slot
    parents: np.ndarray  # the slot of each slot's parent
    free: np.ndarray  # begins with the slots that are not in use
    spare: np.ndarray  # holds one number, which is how many those are
    leaves: np.ndarray  # the slot of each particle


@allocating
def new_tree(size: int, dim: int) -> Tree:
    """Return a tree without slots, for ``size`` particles."""
    nothing = np.empty(0, np.int64)
    return Tree(np.empty((0, dim)), nothing, nothing, np.zeros(1, np.int64), np.full(size, _NO_PARENT))


@allocating
def _with_room(tree: Tree) -> Tree:
    """Free the slots from which no particle descends, and grow the tree if that leaves it half full."""
    slots, dim = tree.states.shape
    alive = np.zeros(slots, np.bool_)
    living = 0
    for slot in tree.leaves:
        while slot != _NO_PARENT and not alive[slot]:
            alive[slot] = True
            living += 1
            slot = tree.parents[slot]
    room = _GROWTH * (living + len(tree.leaves))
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
    slot = tree.leaves[particle]
    dim = tree.states.shape[1]
    for start in range(len(path) - dim, -1, -dim):
        for j in range(dim):
            path[start + j] = tree.states[slot, j]
        slot = tree.parents[slot]
