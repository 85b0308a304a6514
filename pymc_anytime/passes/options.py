"""The options of an SMC run, checked once."""

import math
from dataclasses import asdict, dataclass
from numbers import Real
from typing import Any

import numpy as np

from pymc_anytime.core.budget import Budget
from pymc_anytime.core.checks import choice, count
from pymc_anytime.core.resampling import SCHEMES


@dataclass(frozen=True)
class Options:
    """All that decides a run besides the model, the seeds and the clock."""

    draws: int
    chains: int
    budget: Budget | None  # Its total is 1 where a deadline alone sets the time.
    moves: int | None
    particles: int | None  # None is "auto".
    kernel: str
    threshold: float
    correlation: float
    resampling: str
    shuffle: bool
    extra: str
    partition: str | tuple[float, ...] | None
    timeout: float | None = None  # seconds for one evaluation
    tolerance: float | None = None

    def __post_init__(self) -> None:
        for name in ("draws", "chains", "moves", "particles"):
            if getattr(self, name) is not None or name in ("draws", "chains"):
                vars(self)[name] = count(getattr(self, name), name, 2 if name == "particles" else 1)
        choice(self.resampling, "resampling", SCHEMES)
        choice(self.extra, "extra", ("resample", "resume"))
        if not isinstance(self.shuffle, bool | np.bool_):
            raise TypeError(f"shuffle must be True or False, not {self.shuffle!r}.")
        for name, value in (("threshold", self.threshold), ("correlation_threshold", self.correlation)):
            if not isinstance(value, Real) or not 0 <= float(value) <= 1:
                raise ValueError(f"{name} must lie between 0 and 1, not {value!r}.")
        vars(self).update(
            shuffle=bool(self.shuffle), threshold=float(self.threshold), correlation=float(self.correlation)
        )
        if self.tolerance is not None:
            if isinstance(self.tolerance, bool) or not isinstance(self.tolerance, Real) or not self.tolerance > 0:
                raise ValueError(f"tolerance must be a positive standard error, such as 0.05, not {self.tolerance!r}.")
            if self.budget is None or self.budget.scope != "run":
                raise ValueError('tolerance ends a run early, so it needs a deadline or a budget with scope="run".')
            vars(self)["tolerance"] = float(self.tolerance)
        if isinstance(self.partition, str):
            choice(self.partition, "partition", ("auto",))
            if self.moves is not None:
                raise ValueError(
                    'partition="auto" follows the clock, so it needs a budget. With moves, give the shares.'
                )
        elif self.partition is not None:
            vars(self)["partition"] = shares = tuple(float(share) for share in np.ravel(self.partition))
            if not all(0 < share < math.inf for share in shares):
                raise ValueError(f'partition must be "auto" or one positive share for each worker, not {shares}.')

    @property
    def unconstrained(self) -> bool:
        """Whether the sampler may leave the paper's algorithm, which a user asks for by naming any of its settings."""
        usual = self.budget is not None and (self.budget.scope, self.budget.schedule) == ("run", "auto")
        return usual and self.kernel == "adaptive" and self.particles is None and self.threshold < 1

    def check_teams(self, teams: list[int]) -> None:
        """Check the options against the numbers of workers that share each population."""
        if isinstance(self.partition, tuple) and set(teams) != {len(self.partition)}:
            raise ValueError(f"partition has {len(self.partition)} shares, but {teams[0]} workers share a population.")
        size = self.particles or (self.draws if self.moves else math.inf)
        if size < max(teams):
            raise ValueError(
                f"There are fewer particles ({size}) than ranks or workers ({max(teams)}). Raise particles."
            )

    def plain(self) -> dict[str, Any]:
        """Return the options as JSON would."""
        fields = asdict(self)
        for holder in (fields, fields["budget"] or {}):
            holder.update({name: list(value) for name, value in holder.items() if isinstance(value, tuple)})
        return fields

    @classmethod
    def from_plain(cls, fields: dict[str, Any]) -> "Options":
        """Undo ``plain``."""
        fields = fields | {"budget": fields["budget"] and Budget(**fields["budget"])}
        return cls(**fields)
