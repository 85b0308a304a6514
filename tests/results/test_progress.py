"""``progressbar_theme`` takes what PyMC's takes."""

import pytest
from rich.theme import Theme
from support import VirtualClock, normal_model, using_clock

import pymc_anytime as pma

pytestmark = pytest.mark.filterwarnings("ignore::pymc_anytime.SamplingWarning")


def run(sampler, theme):
    with using_clock(VirtualClock(tick=1e-3)):
        options = {"chains": 1, "cores": 1, "compute_convergence_checks": False}
        return sampler(model=normal_model(), anytime_budget=1, progressbar_theme=theme, **options)


@pytest.mark.parametrize("sampler", [pma.sample_smc, pma.sample])
@pytest.mark.parametrize("theme", ["dark", None, Theme({"bar.complete": "red"})])
def test_a_text_a_theme_or_none_gives_a_bar(sampler, theme, capsys):
    run(sampler, theme)
    assert "moves" in capsys.readouterr().out


@pytest.mark.parametrize("sampler", [pma.sample_smc, pma.sample])
def test_anything_else_is_refused_by_name(sampler):
    with pytest.raises(TypeError, match="progressbar_theme"):
        run(sampler, {"bar.complete": "red"})
