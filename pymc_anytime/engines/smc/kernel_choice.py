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

# The kernels that this package has in compiled form, by the names that results give them.
COMPILED = {"adaptive": None, "IMH": pm.smc.IMH, "MH": pm.smc.MH}


def is_stock_kernel(kernel: Any) -> bool:
    """Whether a kernel is the default, or one of PyMC's two, which this package has in compiled form."""
    return any(kernel is stock for stock in COMPILED.values())


def _is_subclass(value: Any, base: type) -> bool:
    return isinstance(value, type) and issubclass(value, base)


def _parameter_names(function: Any) -> list[str]:
    return [name for name in inspect.signature(function).parameters if name not in ("self", "args", "kwargs")]


def _require_step_maker(maker: Any) -> None:
    """Refuse what is neither the class of a step method nor a function that might build one."""
    if isinstance(maker, Step):
        raise TypeError(
            "kernel must be a step-method class or a function that builds the step, such as lambda: pm.NUTS(). A step "
            "that is already built aims at the posterior, and not at each stage's target."
        )
    builds_a_step = issubclass(maker, BlockedStep) if isinstance(maker, type) else callable(maker)
    if not builds_a_step:
        raise TypeError(
            "kernel must be None, an SMC_KERNEL subclass, or a step-method class, a function that builds a step, or a "
            f"list of them, not {maker!r}."
        )


@dataclass(frozen=True)
class KernelChoice:
    """The user's kernel, and the keywords that are its own."""

    kernel: Any
    keywords: dict[str, Any]

    @property
    def _makers(self) -> list[Any]:
        """The classes or functions that build the kernel or its steps."""
        return list(self.kernel) if isinstance(self.kernel, list | tuple) else [self.kernel]

    @property
    def _compiled_name(self) -> str:
        """The kernel's name in ``COMPILED``, or an empty one."""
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
        if self._compiled_name or len(self._makers) != 1:
            return [], False
        (maker,) = self._makers
        if isinstance(maker, type):
            # A constructor may pass keywords on to that of any base class.
            constructors = [vars(base).get("__init__") for base in maker.__mro__[:-1]]
            return [name for each in constructors if each for name in _parameter_names(each)], False
        if not callable(maker):
            return [], False
        parameters = inspect.signature(maker).parameters.values()
        return _parameter_names(maker), any(each.kind is each.VAR_KEYWORD for each in parameters)

    def claim(self, name: str, value: Any, unnamed: bool = True) -> Any:
        """Return an argument of ``sample_smc``, or None if it is meant for the user's kernel.

        A kernel may have had a keyword of this name before the sampler did. It gets the argument if it names it, or,
        with ``unnamed``, if it takes any keywords.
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
                _require_step_maker(maker)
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
            draws = self._compiled_name != "MH"
            walks = self._compiled_name != "IMH"
            return LockstepKernel(density.block, draws, walks)
        if self._compiled_name:
            return {"adaptive": AdaptiveKernel, "IMH": IndependentKernel, "MH": WalkKernel}[self._compiled_name]()
        if _is_subclass(self.kernel, Kernel):
            return cast(Kernel, self.kernel(**self.keywords))
        is_pymc_kernel = _is_subclass(self.kernel, SMC_KERNEL)
        if density.filtered or (density.noisy and not is_pymc_kernel):
            raise ValueError(
                f"kernel={self.name} would recompute the model's noisy likelihood, or lose its filters, which is not "
                "exact. Use the default kernel, pm.smc.IMH or pm.smc.MH, which keep each particle's estimate."
            )
        if is_pymc_kernel:
            return BlockKernel(self.kernel, flat, self.keywords, compile_kwargs)
        return StepKernel(self._makers, flat, start, self.keywords, compile_kwargs)
