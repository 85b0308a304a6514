"""Makes sure that ranks, a checkpoint and a replay all speak of the run that was asked for."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from hashlib import sha256
from typing import Any

import numpy as np

from pymc_anytime.smc.chain import ChainResult
from pymc_anytime.smc.compilation import Program
from pymc_anytime.smc.request import Request
from pymc_anytime.storage import format_1, identity
from pymc_anytime.storage.replay import Recording
from pymc_anytime.trust.evidence import evidence
from pymc_anytime.trust.ledger import Ledger

_log = logging.getLogger("pymc.anytime")

# A portrait's points are the likeliest of so many starting positions.
_CANDIDATES = 4 * identity.MOST_POINTS
# A run may go on with other workers, or with more time.
_FREE_TO_CHANGE = ("partition", "budget")


class Past:
    """What a call goes on from. ``saved`` holds the state of each chain that has one."""

    def __init__(self, request: Request) -> None:
        self._request, self._placement = request, request.placement
        problem, replay = request.problem, request.placement.replay
        arrays = [np.asarray(start[name]).tobytes() for start in problem.starts if start for name in sorted(start)]
        self._facts = {"start": sha256(b"".join(arrays)).hexdigest()} | request.options.plain()
        self._outline = identity.outline(problem.model)
        self.saved: dict[int, dict[str, Any]] = {}
        self._stored: dict[str, Any] | None = None
        if ranks := self._placement.ranks:
            checkpoint = self._placement.checkpoint
            paths = {"checkpoint": checkpoint and checkpoint.path.name, "replay": replay is None}
            kwargs = sorted(request.presentation.idata_kwargs)
            ranks.require_same(self._facts | paths | {"random_seed": problem.seeds, "idata_kwargs": kwargs})
            ranks.require_none(identity.outline_difference(ranks.gather(self._outline)[0], self._outline))
        if replay and (
            identity.outline_difference(replay.recording.model, self._outline)
            or replay.recording.start != self._facts["start"]
        ):
            raise ValueError("The result to replay is of another model, other data or another start.")

    @property
    def _run(self) -> dict[str, Any]:
        return {name: value for name, value in self._facts.items() if name not in _FREE_TO_CHANGE}

    @contextmanager
    def held(self) -> Iterator[None]:
        """Claim the checkpoint, if there is one, and read it. All that needs no compiled model is checked here."""
        checkpoint = self._placement.checkpoint if self._placement.leads else None
        with checkpoint.claimed(self._run) if checkpoint else nullcontext():
            if checkpoint and (stored := checkpoint.description()):
                self._stored = stored
                if "outline" in stored:
                    checkpoint.require_same_model(identity.outline_difference(stored["outline"], self._outline))
                states = {chain: checkpoint.state(chain) for chain in range(self._request.options.chains)}
                self.saved = {chain: state for chain, state in states.items() if state}
            self.saved = self._placement.from_leader(self.saved)
            yield

    def recognise(self, program: Program, start: np.ndarray | None) -> None:
        """Check what the compiled model computes against all that is stored, or begin a new checkpoint."""
        placement, density, outputs = self._placement, program.density, program.target.outputs
        checkpoint, ranks, replay = placement.checkpoint, placement.ranks, placement.replay
        if replay and not identity.witnesses_agree(replay.recording.witnesses, density):
            raise ValueError("The result to replay is of another model, other data or another start.")
        portrait, shared = None, ranks is not None and ranks.size > 1
        if placement.leads and (shared or (checkpoint and not self._stored)):
            drawn = program.target.draw_prior(_CANDIDATES, np.random.default_rng(0)) if start is None else start
            portrait = identity.portrait(density, outputs, drawn[:_CANDIDATES])
        if ranks and shared:
            leaders = ranks.gather(portrait)[0]
            ranks.require_none("" if placement.leads else identity.portrait_difference(leaders, density, outputs)[0])
        if checkpoint and placement.leads:
            if self._stored:
                self._check_checkpoint(program, self._stored)
            else:
                checkpoint.begin(self._run | {"outline": self._outline, "portrait": portrait})
        placement.from_leader(None)

    def _check_checkpoint(self, program: Program, stored: dict[str, Any]) -> None:
        checkpoint, density, outputs = self._placement.checkpoint, program.density, program.target.outputs
        assert checkpoint is not None
        finished = self.finished(program).values()
        if "portrait" in stored:
            difference, unchecked = identity.portrait_difference(stored["portrait"], density, outputs)
            checkpoint.require_same_model(difference)
            fit = all(identity.witnesses_agree(chain.ledger.witnesses, density) for chain in finished)
            unchecked = unchecked and f"The checkpoint fits this model, but {unchecked} could not be checked."
        else:
            fit, unchecked = all(self._draws_fit(chain, program) for chain in finished), format_1.UNCHECKED
        checkpoint.require_same_model("" if fit else "its log density at the stored draws")
        if self.saved:
            _log.info("Resuming from %s.", checkpoint.path)
        if unchecked:
            _log.warning(unchecked)

    def _draws_fit(self, chain: ChainResult, program: Program) -> bool:
        assert chain.values is not None
        draws = program.target.outputs.groups(chain.values)["posterior"]
        positions = program.target.layout.join(draws, (len(chain.values),))
        known = evidence(chain.ledger, self._request.problem.from_prior)
        unscaled = program.density.discrete or not program.target.normalised
        return bool(unscaled) or format_1.draws_fit(positions, known, program.density)

    def finished(self, program: Program) -> dict[int, ChainResult]:
        """Return the chains that the checkpoint holds whole."""
        results, checkpoint, layout = {}, self._placement.checkpoint, program.target.outputs.layout
        for chain, state in self.saved.items():
            if checkpoint and state["finished"]:
                values = checkpoint.rows(state)
                ours, theirs = (
                    {name for name in names if name.startswith("posterior/")}
                    for names in (layout.slots, state["outputs"])
                )
                checkpoint.require_same_model("its variables" if ours != theirs else "")
                if set(state["outputs"]) != set(layout.slots):
                    raise ValueError(
                        f"The checkpoint {checkpoint.path} holds draws made with other idata_kwargs. Pass the same."
                    )
                checkpoint.require_same_model("the sizes of its variables" if values.shape[1] != layout.size else "")
                values = layout.reordered(values, state["outputs"])
                results[chain] = ChainResult(Ledger(**state["ledger"]), values, np.array(state["tape"]))
        return results

    @property
    def spent(self) -> float:
        """The seconds of the budget that earlier calls used."""
        return max((state["spent"] for state in self.saved.values()), default=0.0)

    @property
    def filters(self) -> list[int] | None:
        """The filters that the run has chosen already, if it has."""
        if replay := self._placement.replay:
            return replay.recording.filters
        setups = [state["sequence"].get("filters") for state in self.saved.values() if "sequence" in state]
        return next(([chosen for chosen, _ in setup] for setup in setups if setup), None)

    def recording(self, threads: int, filters: list[int]) -> Recording:
        """Return the record for a replay, as far as it is known before the run."""
        resumed = any(state["lives"] or not state["finished"] for state in self.saved.values())
        return Recording(
            options=self._request.options.plain(),
            seeds=self._request.problem.seeds,
            model=self._outline,
            start=self._facts["start"],
            threads=threads,
            filters=filters,
            obstacle="resumed from a checkpoint" if resumed else "",
        )
