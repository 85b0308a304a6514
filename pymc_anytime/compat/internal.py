"""Names that another library may remove in any release.

Each is declared as an ``Internal``, with what happens when it is gone: a public equivalent, a slower way, or an error
from the one feature that needs it. It is looked up when it is used, so its loss cannot fail an import.

The Ops and graph tools of PyTensor, PyMC's transforms and Numba's interface for extensions are imported in the usual
way, because nothing could take their place. That interface includes ``cgutils``, with its ``_getvalue``. If one of
those imports fails, the package still imports and leaves PyMC as it is, and ``refusing`` makes its public names say
why they cannot be used.
"""

import inspect
import logging
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from importlib import import_module
from operator import attrgetter
from typing import Any

_log = logging.getLogger("pymc.anytime")

UPSTREAM = ("pymc", "pytensor", "numba", "llvmlite")
_REMEDY = 'Upgrade pymc-anytime, or install versions that it was tested with: pip install "pymc<6.6" "numba<0.69"'


def _installed() -> str:
    return ", ".join(f"{name} {sys.modules[name].__version__}" for name in UPSTREAM if name in sys.modules)


@cache
def _can_be_called_with(function: Callable[..., Any], parameters: tuple[str, ...]) -> bool:
    try:
        inspect.signature(function).bind(**dict.fromkeys(parameters))
    except (TypeError, ValueError):
        return False
    return True


@dataclass(frozen=True)
class _Declared:
    module: str
    name: str  # within the module, with a dot after any class
    when_gone: str

    def __post_init__(self) -> None:
        DECLARED.append(self)

    def error(self, feature: str) -> ImportError:
        """Return the error of a ``feature`` that cannot do without this name."""
        return ImportError(
            f"{feature} needs {self.module}.{self.name}, which is gone or has changed in the installed versions "
            f"({_installed()}). {_REMEDY}"
        )


# Every private name that has been declared. The tests remove each in turn, to try its fallback.
DECLARED: list[_Declared] = []


@dataclass(frozen=True)
class Internal(_Declared):
    """A private name in a module or a class. A function that no longer ``takes`` these parameters counts as gone."""

    takes: tuple[str, ...] | None = None

    def find(self) -> Any:
        """Return what the name stands for, or None if it is gone."""
        try:
            found = attrgetter(self.name)(import_module(self.module))
        except (ImportError, AttributeError):
            return None
        if self.takes is not None and not _can_be_called_with(found, self.takes):
            return None
        return found

    def require(self, feature: str) -> Any:
        """Return what the name stands for, or raise an error that names the ``feature``."""
        found = self.find()
        if found is None:
            raise self.error(feature)
        return found


@dataclass(frozen=True)
class InternalField(_Declared):
    """A private attribute that only the instances of a class have."""

    def held_by(self, instance: Any) -> bool:
        """Whether an instance has the attribute."""
        return hasattr(instance, self.name.rpartition(".")[2])

    def require(self, instance: Any, feature: str) -> None:
        """Raise an error that names the ``feature``, unless an instance has the attribute."""
        if not self.held_by(instance):
            raise self.error(feature)


def refusing(public_names: Sequence[str], cause: Exception) -> Callable[[str], Any]:
    """Log that the package does not fit what is installed, and return a ``__getattr__`` for it that says so too."""
    message = f"pymc-anytime does not fit the installed versions ({_installed()}): {cause}. {_REMEDY}"
    _log.warning("%s. Until then PyMC works as usual, and takes no time budgets.", message)

    def refuse(name: str) -> Any:
        if name in public_names:
            raise ImportError(message) from cause
        raise AttributeError(f"module 'pymc_anytime' has no attribute {name!r}")

    return refuse
