"""The functions that the statements of a process call under JAX, by the names that the tracing gives them.

A few of JAX's own miss a whole result by a rounding error, which a floor or an index would turn into a whole unit.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import jax.scipy.special
import pytensor.link.jax.dispatch  # noqa: F401  It turns on double precision, as PyTensor's configuration asks.

from pymc_anytime.statespace.tracing.operations import array_functions

_LARGEST_EXPONENT = 64  # of two, up to which a power is made exact. No integer has more bits.
_LARGEST_WHOLE = 2.0**53  # up to which double precision holds every whole number


def precise_products() -> Any:
    """Return a context in which products of matrices keep their digits. In single precision a GPU would keep three."""
    return jax.default_matmul_precision("highest")


def _quotient(dividend: Any, divisor: Any) -> Any:
    """Divide, and round correctly.

    A GPU does so only in double precision. The barrier keeps XLA from turning a division by a constant into a product.
    """
    operands = jnp.broadcast_arrays(jnp.asarray(dividend, float), jnp.asarray(divisor, float))
    quotient = jnp.divide(*jax.lax.optimization_barrier(operands))
    return quotient.astype(jnp.result_type(dividend, divisor, 1.0))


def _power(base: Any, exponent: Any) -> Any:
    """Return a power that is exact for a whole base and exponent. A GPU's own may be off in its last digit."""
    value = jnp.power(base, exponent)
    whole = jnp.rint(jnp.power(base, abs(exponent)))
    exact = jnp.where(exponent < 0, _quotient(1.0, whole), whole)
    of_whole_numbers = (base == jnp.rint(base)) & (exponent == jnp.rint(exponent))
    within_range = (whole != 0) & (abs(whole) < _LARGEST_WHOLE)
    return jnp.where(of_whole_numbers & within_range, value + jax.lax.stop_gradient(exact - value), value)


def _exact_at_powers(logarithm: Any, base: float, x: Any) -> Any:
    """Return a logarithm that is whole at the powers of its base. JAX computes it through the natural one."""
    value = logarithm(x)
    whole = jnp.rint(value)
    rounded = value + jax.lax.stop_gradient(whole - value)
    return jnp.where(_power(base, whole) == x, rounded, value)


def _exp2(x: Any) -> Any:
    """Return two to the power x, exactly if x is whole."""
    return jnp.where((x == jnp.rint(x)) & (abs(x) < _LARGEST_EXPONENT), _power(2.0, x), jnp.exp2(x))


FUNCTIONS: dict[str, Any] = array_functions(jnp, jax.scipy.special) | {
    "exp2": _exp2,
    "librarypower": _power,
    "log2": partial(_exact_at_powers, jnp.log2, 2.0),
    "log10": partial(_exact_at_powers, jnp.log10, 10.0),
    "quotient": _quotient,
}
