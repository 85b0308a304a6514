"""A user's ``SMC_KERNEL`` subclass as the moves of SMC.

Its ``mutate`` moves many particles in lockstep, which makes them one chain. So blocks of particles take
turns, and a whole block is spare.
"""

from typing import Any

import numpy as np
import pytensor
from pymc.smc.kernels import SMC_KERNEL

from pymc_anytime.kernels.kernel import Stage
from pymc_anytime.kernels.python_kernel import PythonKernel
from pymc_anytime.model.density import Density
from pymc_anytime.model.functions import python_only_ops
from pymc_anytime.model.graphs import FlatModel


class BlockKernel(PythonKernel):
    """Shows the user's kernel one block at a time, as if that were its population."""

    def __init__(self, kind: type, flat: FlatModel, keywords: dict[str, Any], compile_kwargs: dict[str, Any]) -> None:
        for method in ("update_beta_and_weights", "step", "initialize_population"):
            if getattr(kind, method) is not getattr(SMC_KERNEL, method):
                raise ValueError(
                    f"{kind.__name__} cannot be wrapped exactly: it overrides {method}, and under a budget the sampler "
                    "draws, weights and resamples by itself. Override only setup_kernel, tune and mutate."
                )
        # Such a kernel may fit its proposal to the block, which must then be large for its dimension.
        self.block = max(64, 8 * flat.layout.size)
        with python_only_ops():
            self._inner = kind(
                draws=self.block,
                start=None,
                model=flat.model,
                random_seed=0,
                compile_kwargs=dict(compile_kwargs),
                **keywords,
            )
        self._built = dict(vars(self._inner))
        # PyMC lays the variables out in the model's order.
        self._places = np.concatenate(
            [np.arange(*flat.layout.slots[value.name][:2]) for value in flat.model.value_vars]
        )

    def link(self, density: Density, example: np.ndarray) -> None:
        """Evaluate once, since PyTensor compiles at the first call."""
        self._density = density
        self._row = density.blank(example)
        with python_only_ops(), np.errstate(all="ignore"):
            density.evaluate(self._row)

    def reset(self, timed: bool) -> None:
        """Forget all tuning."""
        self._inner.__dict__ = self._built | {"prior_logp_func": self._base, "likelihood_logp_func": self._likelihood}
        self._inner.iteration = 1
        self._set_up = False

    def _base(self, position: np.ndarray) -> np.ndarray:
        self._row[self._places] = position
        return np.asarray(self._density.base(self._row))

    def _likelihood(self, position: np.ndarray) -> np.ndarray:
        self._row[self._places] = position
        self._density.evaluate(self._row)
        likelihood = self._density.parts(self._row).likelihood
        return np.where(np.isfinite(likelihood), likelihood, -np.inf)

    def _show(self, rows: np.ndarray) -> None:
        inner = self._inner
        inner.tempered_posterior = rows[:, self._places].astype(pytensor.config.floatX)
        inner.prior_logp, inner.likelihood_logp = self._density.parts(rows).densities.T.copy()
        inner.tempered_posterior_logp = inner.prior_logp + inner.beta * inner.likelihood_logp

    def start(self, rows: np.ndarray, folds: np.ndarray, stage: Stage, rng: np.random.Generator) -> PythonKernel:
        """Take charge of ``rows``, and let the kernel tune itself on a random block of them."""
        inner = self._inner
        inner.beta, inner.rng, inner.resampling_indexes = stage.beta, rng, np.arange(self.block)
        self._show(rows[rng.choice(len(rows), self.block, replace=False)])
        if not self._set_up:
            inner.setup_kernel()
            self._set_up = True
        inner.tune()
        return super().start(rows, folds, stage, rng)

    def move(self, index: int) -> None:
        """Mutate one block."""
        inner, rows = self._inner, self.rows[index * self.block : (index + 1) * self.block]
        self._show(rows)
        before = inner.tempered_posterior.copy()
        inner.mutate()
        changed = (inner.tempered_posterior != before).any(axis=1)
        inner.iteration += not self.tried
        self.tried += self.block
        self.changed += int(changed.sum())
        rows[np.ix_(changed, self._places)] = inner.tempered_posterior[changed]
        self._density.parts(rows).densities[:] = np.column_stack([inner.prior_logp, inner.likelihood_logp])
