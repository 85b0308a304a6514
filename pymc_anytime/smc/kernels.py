"""Reads the ``kernel`` argument and its keywords."""

from dataclasses import dataclass
from difflib import get_close_matches
from typing import Any

import pymc as pm

from pymc_anytime.moves.adaptive import AdaptiveKernel, IndependentKernel, WalkKernel
from pymc_anytime.moves.kernel import Kernel
from pymc_anytime.target.density import Density
from pymc_anytime.target.graphs import FlatModel

COMPILED = {"adaptive": None, "IMH": pm.smc.IMH, "MH": pm.smc.MH}


@dataclass(frozen=True)
class KernelChoice:
    """The user's kernel, and the keywords that are its own."""

    kernel: Any
    keywords: dict[str, Any]

    @property
    def gradients(self) -> bool:
        """Whether the compiled density needs a gradient."""
        return self.kernel is None

    @property
    def name(self) -> str:
        """What results and checkpoints call the kernel."""
        return next(name for name, kernel in COMPILED.items() if self.kernel is kernel)

    def check(self, known: list[str]) -> None:
        """Refuse keywords that neither the sampler, whose own are ``known``, nor the kernel takes."""
        for name in self.keywords:
            hint = get_close_matches(name, known, n=1)
            remedy = f"Did you mean {hint[0]!r}?" if hint else f"The options are: {', '.join(known)}."
            raise TypeError(f"sample_smc got the unknown option {name!r}. {remedy}")

    def build(self, flat: FlatModel, density: Density, compile_kwargs: dict[str, Any]) -> Kernel:
        """Return the kernel for a model."""
        return {"adaptive": AdaptiveKernel, "IMH": IndependentKernel, "MH": WalkKernel}[self.name]()
