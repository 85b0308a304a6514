"""Reads the ``kernel`` argument and its keywords."""

import inspect
import logging
from dataclasses import dataclass
from difflib import get_close_matches
from typing import Any, cast

import pymc as pm
from pymc.smc.kernels import SMC_KERNEL
from pymc.step_methods.compound import BlockedStep

from pymc_anytime.kernels.adaptive import AdaptiveKernel, IndependentKernel, WalkKernel
from pymc_anytime.kernels.block_kernel import BlockKernel
from pymc_anytime.kernels.kernel import Kernel
from pymc_anytime.kernels.lockstep import LockstepKernel
from pymc_anytime.kernels.step_kernel import StepKernel
from pymc_anytime.kernels.steps import Step
from pymc_anytime.model.density import Density
from pymc_anytime.model.prior import Origin
from pymc_anytime.model.structure.flat_model import FlatModel

_log = logging.getLogger("pymc.anytime")

COMPILED = {"adaptive": None, "IMH": pm.smc.IMH, "MH": pm.smc.MH}


def is_stock_kernel(kernel: Any) -> bool:
    """Whether a kernel is the default, or one of PyMC's two, which this package has in compiled form."""
    return any(kernel is stock for stock in COMPILED.values())


def _is_subclass(value: Any, base: type) -> bool:
    return isinstance(value, type) and issubclass(value, base)


@dataclass(frozen=True)
class KernelChoice:
    """The user's kernel, and the keywords that are its own."""

    kernel: Any
    keywords: dict[str, Any]

    @property
    def _makers(self) -> list[Any]:
        return list(self.kernel) if isinstance(self.kernel, list | tuple) else [self.kernel]

    @property
    def _compiled_name(self) -> str:
        return next((name for name, kernel in COMPILED.items() if self.kernel is kernel), "")

    @property
    def uses_our_density(self) -> bool:
        """Whether the kernel moves on the density that a stage gives it. PyMC's compile their own from the model."""
        return bool(self._compiled_name) or _is_subclass(self.kernel, Kernel)

    @property
    def name(self) -> str:
        """What results and checkpoints call the kernel."""
        names = [getattr(maker, "__qualname__", type(maker).__name__) for maker in self._makers]
        return self._compiled_name or f"[{', '.join(names)}]"

    def take(self, name: str, default: float) -> Any:
        """Return a keyword that the sampler reads. A user's ``SMC_KERNEL`` gets it as well."""
        shared = _is_subclass(self.kernel, SMC_KERNEL) and not self._compiled_name
        return self.keywords.get(name, default) if shared else self.keywords.pop(name, default)

    def _own_keywords(self) -> tuple[list[str], bool]:
        """Return the keywords that a user's kernel names, and whether it is a function that takes any others."""
        if self._compiled_name or len(self._makers) != 1 or not callable(maker := self._makers[0]):
            return [], False
        callables = [vars(kind).get("__init__") for kind in maker.__mro__[:-1]] if isinstance(maker, type) else [maker]
        entries = [entry for each in callables if each for entry in inspect.signature(each).parameters.values()]
        names = [entry.name for entry in entries if entry.name not in ("self", "args", "kwargs")]
        return names, not isinstance(maker, type) and any(entry.kind is entry.VAR_KEYWORD for entry in entries)

    def claim(self, name: str, value: Any, unnamed: bool = True) -> Any:
        """Return an argument of ``sample_smc``, or None if it is the kernel's, which may be the older.

        It is the kernel's if that names it, or takes it ``unnamed`` among its ``**kwargs``.
        """
        own, takes_any = self._own_keywords()
        if value is None or not (name in own or (takes_any and unnamed)):
            return value
        _log.info("The kernel takes %s=, so the sampler does not read it.", name)
        self.keywords[name] = value
        return None

    def check(self, known: list[str]) -> None:
        """Refuse what is no kernel, and keywords that neither it nor the sampler, whose own are ``known``, takes."""
        if not self.uses_our_density and not _is_subclass(self.kernel, SMC_KERNEL):
            for maker in self._makers or [self.kernel]:
                if isinstance(maker, Step):
                    raise TypeError(
                        "kernel must be a step-method class or a function that builds the step, such as "
                        "lambda: pm.NUTS(). A step that is already built aims at the posterior, and not at each "
                        "stage's target."
                    )
                if not (_is_subclass(maker, BlockedStep) if isinstance(maker, type) else callable(maker)):
                    raise TypeError(
                        "kernel must be None, an SMC_KERNEL subclass, or a step-method class, a function that builds "
                        f"a step, or a list of them, not {maker!r}."
                    )
        own, takes_any = self._own_keywords()
        if takes_any:
            return
        known = known + own
        for name in self.keywords.keys() - set(known):
            hint = get_close_matches(name, known, n=1)
            remedy = f"Did you mean {hint[0]!r}?" if hint else f"The options are: {', '.join(dict.fromkeys(known))}."
            raise TypeError(f"sample_smc got the unknown option {name!r}. {remedy}")

    def build(self, flat: FlatModel, start: Origin, density: Density, compile_kwargs: dict[str, Any]) -> Kernel:
        """Return the kernel for a model."""
        if self._compiled_name and density.block > 1:
            return LockstepKernel(density.block, self._compiled_name != "MH", self._compiled_name != "IMH")
        if self._compiled_name:
            return {"adaptive": AdaptiveKernel, "IMH": IndependentKernel, "MH": WalkKernel}[self._compiled_name]()
        if _is_subclass(self.kernel, Kernel):
            return cast(Kernel, self.kernel(**self.keywords))
        in_blocks = _is_subclass(self.kernel, SMC_KERNEL)
        if density.filtered or (density.noisy and not in_blocks):
            raise ValueError(
                f"kernel={self.name} would recompute the model's noisy likelihood, or lose its filters, which is not "
                "exact. Use the default kernel, pm.smc.IMH or pm.smc.MH, which keep each particle's estimate."
            )
        if in_blocks:
            return BlockKernel(self.kernel, flat, self.keywords, compile_kwargs)
        return StepKernel(self._makers, flat, start, self.keywords, compile_kwargs)
