"""The comparison with PyTensor excuses rounding noise, and no wrong result."""

from types import SimpleNamespace

import numpy as np
import pytest
from numpy import inf, nan

from pymc_anytime.model.evaluation.comparison import first_difference


@pytest.mark.parametrize(
    ("ours", "theirs", "differs"),
    [
        ((nan, nan), (-3.0, 1e-12), True),
        ((-inf, inf), (-3.0, 1e-12), True),
        ((-5.0, 0.7), (-3.0, 1e-12), True),
        ((-5.0, nan), (-3.0, nan), True),
        ((-3.0 + 1e-12, nan), (-3.0, nan), False),
        ((-inf, 1.1), (-3.0, 0.9), False),
        ((nan, nan), (nan, nan), False),
        ((-inf, nan), (nan, nan), False),
    ],
)
def test_only_pytensors_rounding_error_excuses_missing_its_finite_value(ours, theirs, differs):
    """Each side is a log density and its rounding error."""
    function = SimpleNamespace(
        outputs=[],
        generated=True,
        fill=lambda _, out: np.copyto(out, ours),
        reference=lambda _: np.array(theirs),
        overflows=lambda _: False,
    )
    assert (first_difference(function, np.ones((1, 1)), log_density=True) is not None) == differs
