"""A user's ``SMC_KERNEL`` subclass as the moves of SMC.

Its ``mutate`` moves many particles in lockstep, which makes them one chain. So blocks of particles take
turns, and a whole block is spare.
"""

from typing import Any

import numpy as np
import pytensor
from pymc.smc.kernels import SMC_KERNEL

from pymc_anytime.kernels.kernel import StageTarget
from pymc_anytime.kernels.python_kernel import PythonKernel
from pymc_anytime.model.density import Density
from pymc_anytime.model.evaluation.functions import python_only_ops
from pymc_anytime.model.structure.flat_model import FlatModel

_LEAST_BLOCK = 64  # particles; a smaller block would wait less at a deadline, but pay Python's overhead more often
_BLOCK_A_DIMENSION = 8  # particles for each dimension, if that gives more; the kernel may fit its proposal to a block
_SAMPLERS_OWN_METHODS = ("update_beta_and_weights", "step", "initialize_population")


def _refuse_own_loop(kind: type) -> None:
    """Refuse a kernel that overrides a part of SMC which the sampler does by itself."""
    for method in _SAMPLERS_OWN_METHODS:
        if getattr(kind, method) is not getattr(SMC_KERNEL, method):
            raise ValueError(
                f"{kind.__name__} cannot be wrapped exactly: it overrides {method}, and under a budget the sampler "
                "draws, weights and resamples by itself. Override only setup_kernel, tune and mutate."
            )


class BlockKernel(PythonKernel):
    """Shows the user's kernel one block at a time, as if that were its population."""

    def __init__(self, kind: type, flat: FlatModel, keywords: dict[str, Any], compile_kwargs: dict[str, Any]) -> None:
        _refuse_own_loop(kind)
        self.block = max(_LEAST_BLOCK, _BLOCK_A_DIMENSION * flat.layout.size)
        with python_only_ops():
            self._inner = kind(
                draws=self.block,
                start=None,
                model=flat.model,
                random_seed=0,
                compile_kwargs=dict(compile_kwargs),
                **keywords,
            )
        self._first_attributes = dict(vars(self._inner))
        # The column of a row for each of PyMC's coordinates, which are in the model's order.
        slots = [flat.layout.slots[value.name] for value in flat.model.value_vars]
        self._columns = np.concatenate([np.arange(slot.start, slot.stop) for slot in slots])

    def link(self, density: Density, example: np.ndarray) -> None:
        """Evaluate once, since PyTensor compiles at the first call."""
        self._density = density
        self._row = density.blank(example)
        with python_only_ops(), np.errstate(all="ignore"):
            density.evaluate(self._row)

    def reset(self, timed: bool) -> None:
        """Forget all tuning."""
        inner = self._inner
        inner.__dict__ = dict(self._first_attributes)
        inner.prior_logp_func = self._base
        inner.likelihood_logp_func = self._likelihood
        inner.iteration = 1
        self._is_set_up = False

    def _base(self, position: np.ndarray) -> np.ndarray:
        self._row[self._columns] = position
        return np.asarray(self._density.base(self._row))

    def _likelihood(self, position: np.ndarray) -> np.ndarray:
        self._row[self._columns] = position
        self._density.evaluate(self._row)
        likelihood = self._density.parts(self._row).likelihood
        return np.where(np.isfinite(likelihood), likelihood, -np.inf)

    def _show(self, rows: np.ndarray) -> None:
        """Make some rows the population of the user's kernel."""
        inner = self._inner
        parts = self._density.parts(rows)
        inner.tempered_posterior = rows[:, self._columns].astype(pytensor.config.floatX)
        inner.prior_logp = parts.base.copy()
        inner.likelihood_logp = parts.likelihood.copy()
        inner.tempered_posterior_logp = inner.prior_logp + inner.beta * inner.likelihood_logp

    def start(self, rows: np.ndarray, folds: np.ndarray, stage: StageTarget, rng: np.random.Generator) -> PythonKernel:
        """Begin a spell, and let the user's kernel tune itself on a random block of the rows."""
        inner = self._inner
        inner.beta = stage.beta
        inner.rng = rng
        inner.resampling_indexes = np.arange(self.block)
        self._show(rows[rng.choice(len(rows), self.block, replace=False)])
        if not self._is_set_up:
            inner.setup_kernel()
            self._is_set_up = True
        inner.tune()
        return super().start(rows, folds, stage, rng)

    def move(self, index: int) -> None:
        """Mutate one block."""
        inner = self._inner
        rows = self.rows[index * self.block : (index + 1) * self.block]
        self._show(rows)
        before = inner.tempered_posterior.copy()
        inner.mutate()
        # PyMC's kernels tune on their last mutation once the iteration has passed 1, so a spell counts from its first.
        if self.tried == 0:
            inner.iteration += 1
        changed = (inner.tempered_posterior != before).any(axis=1)
        self.tried += self.block
        self.changed += int(changed.sum())
        rows[np.ix_(changed, self._columns)] = inner.tempered_posterior[changed]
        self._density.parts(rows).densities[:] = np.column_stack([inner.prior_logp, inner.likelihood_logp])
