"""Makes sure that ranks, a checkpoint and a replay all speak of the run that was asked for."""

import logging
import math
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from hashlib import sha256
from typing import Any

import numpy as np

from pymc_anytime.api.request import Request
from pymc_anytime.api.warm_start import FEWEST_DRAWS, WARM_DRAWS
from pymc_anytime.chain.answer import Answer, Assignment
from pymc_anytime.chain.program import Program
from pymc_anytime.diagnostics.evidence import evidence
from pymc_anytime.fitted.fitting import fit_draws
from pymc_anytime.fitted.mixture import Mixture
from pymc_anytime.fitted.regions import Region
from pymc_anytime.passes.draws import DrawTable, unpacked
from pymc_anytime.storage import format_1, identity
from pymc_anytime.storage.chain_state import SavedAnswer, SavedChain, State
from pymc_anytime.storage.checkpoint import FORMAT
from pymc_anytime.storage.migrations import read_chains
from pymc_anytime.storage.replay import Recording

_log = logging.getLogger("pymc.anytime")

# A portrait's points are the likeliest of this many starting positions.
_CANDIDATES = 4 * identity.MOST_POINTS
# A run may go on with other workers, or with more time.
_FREE_TO_CHANGE = ("partition", "budget", "tolerance", "target_ess")
# Markov chains may also go on to another number of draws, as their traces are thinned anew.
_FREE_FOR_MARKOV_CHAINS = ("draws", "draws_follow_budget")
# A finished run goes on if the budget has grown by this factor.
_GROWN = 1.02


class Resumption:
    """What a call goes on from. ``saved`` holds what the checkpoint has of each chain."""

    def __init__(self, request: Request) -> None:
        self._request, self._placement = request, request.placement
        problem, replay = request.problem, request.placement.replay
        given = [*problem.starts, problem.warm_draws]
        arrays = [np.asarray(start[name]).tobytes() for start in given if start for name in sorted(start)]
        initvals = [(name, np.asarray(own[name]).tolist()) for own in problem.initvals if own for name in own]
        arrays += [repr(entry).encode() for entry in initvals]
        self._facts = {"start": sha256(b"".join(arrays)).hexdigest()} | request.options.plain()
        self._outline = identity.outline(problem.model)
        self.saved: dict[int, SavedChain] = {}
        self._stored: dict[str, Any] | None = None
        # Whether the sampler may choose its coordinates. A checkpoint keeps those that it began with.
        self.free = request.free
        self.format_3 = False  # whether the checkpoint began in that format or an earlier one
        if ranks := self._placement.ranks:
            checkpoint = self._placement.checkpoint
            paths = {"checkpoint": checkpoint and checkpoint.path.name, "replay": replay is None}
            kwargs, names = (
                sorted(request.presentation.idata_kwargs),
                {"var_names": str(request.presentation.var_names)},
            )
            ranks.require_same(self._facts | paths | {"random_seed": problem.seeds, "idata_kwargs": kwargs} | names)
            ranks.require_none(identity.outline_difference(ranks.broadcast(self._outline), self._outline))
        if replay and (
            identity.outline_difference(replay.recording.model, self._outline)
            or (replay.recording.start != self._facts["start"] and not (replay.recording.warm_start and not arrays))
        ):
            raise ValueError("The result to replay is of another model, other data or another start.")

    @property
    def _run(self) -> dict[str, Any]:
        free = _FREE_TO_CHANGE + (() if self._request.options.wants_evidence else _FREE_FOR_MARKOV_CHAINS)
        return {name: value for name, value in self._facts.items() if name not in free}

    @property
    def engines(self) -> set[str]:
        """The names of the engines whose progress the checkpoint holds."""
        return {chain.progress.engine["engine"] for chain in self.saved.values() if chain.progress}

    @contextmanager
    def held(self) -> Iterator[None]:
        """Claim the checkpoint, if there is one, and read it. All that needs no compiled model is checked here."""
        checkpoint = self._placement.checkpoint if self._placement.leads else None
        if checkpoint and (begun := checkpoint.description()):
            self._require_same_entry_point(begun)
        with checkpoint.claimed(self._run) if checkpoint else nullcontext():
            if checkpoint and (stored := checkpoint.description()):
                self._stored, self.free = stored, stored.get("free", False)
                self.format_3 = "began_in_format" not in stored
                if "outline" in stored:
                    checkpoint.require_same_model(identity.outline_difference(stored["outline"], self._outline))
                self.saved = read_chains(checkpoint, self._request.options.chains, self._request.problem.from_prior)
            self.saved, self.free, self.format_3 = self._placement.from_leader((self.saved, self.free, self.format_3))
            yield

    def _require_same_entry_point(self, stored: dict[str, Any]) -> None:
        has_evidence = stored.get("traces") is None
        if has_evidence != self._request.options.wants_evidence:
            raise ValueError(
                f"The checkpoint is of a call of {'sample_smc' if has_evidence else 'sample'}, and only that can go on "
                "from it. It was left as it is; use another path to start afresh."
            )

    def recognise(self, program: Program, start: np.ndarray | None) -> None:
        """Check what the compiled model computes against all that is stored, or begin a new checkpoint."""
        placement, density, outputs = self._placement, program.density, program.target.outputs
        checkpoint, ranks, replay = placement.checkpoint, placement.ranks, placement.replay
        if replay and not identity.witnesses_agree(replay.recording.witnesses, density):
            raise ValueError("The result to replay is of another model, other data or another start.")
        portrait, shared = None, ranks is not None and ranks.size > 1
        if placement.leads and (shared or (checkpoint and not self._stored)):
            drawn = program.target.varied_positions(_CANDIDATES) if start is None else start
            portrait = identity.portrait(density, outputs, drawn[:_CANDIDATES], program.first_call)
        if ranks and shared:
            leaders = ranks.broadcast(portrait)
            ranks.require_none("" if placement.leads else identity.portrait_difference(leaders, density, outputs)[0])
        if checkpoint and placement.leads:
            if self._stored:
                self._check_checkpoint(program, self._stored)
            else:
                model = {"outline": self._outline, "portrait": portrait}
                checkpoint.begin(self._run | model | {"free": self.free, "began_in_format": FORMAT})
        density.close()
        getattr(density, "cut", []).clear()
        placement.from_leader(None)

    def _check_checkpoint(self, program: Program, stored: dict[str, Any]) -> None:
        checkpoint, density, outputs = self._placement.checkpoint, program.density, program.target.outputs
        assert checkpoint is not None
        finished = self.answers(program).values()
        if "portrait" in stored:
            difference, unchecked = identity.portrait_difference(stored["portrait"], density, outputs)
            checkpoint.require_same_model(difference)
            fit = all(identity.witnesses_agree(chain.record.witnesses, density) for chain in finished)
            unchecked = unchecked and f"The checkpoint fits this model, but {unchecked} could not be checked."
        else:
            fit, unchecked = all(self._draws_fit(chain, program) for chain in finished), format_1.UNCHECKED
        checkpoint.require_same_model("" if fit else "its log density at the stored draws")
        if self._states:
            _log.info("Resuming from %s.", checkpoint.path)
        if unchecked:
            _log.warning(unchecked)

    def _draws_fit(self, chain: Answer, program: Program) -> bool:
        assert chain.draws is not None
        positions = chain.draws[:, : program.density.dim]
        known = evidence(chain.record)
        unscaled = program.density.discrete or not program.target.normalised
        return bool(unscaled) or format_1.draws_fit(positions, known, program.density)

    @property
    def _states(self) -> list[State]:
        return [state for chain in self.saved.values() for state in chain.states]

    def _is_done(self, chain: SavedChain) -> bool:
        """Whether a chain has finished, and has no larger budget now."""
        answer = chain.answer
        return bool(
            answer and answer.finished and not _GROWN * (answer.budget or math.inf) < self._request.seconds < math.inf
        )

    def _answer(self, state: SavedAnswer, program: Program) -> Answer:
        checkpoint, outputs = self._placement.checkpoint, program.target.outputs
        assert checkpoint is not None
        table = checkpoint.rows(state.shards)
        groups = unpacked(table, state.contents) if state.contents else {"posterior": DrawTable(table)}
        names = state.outputs
        layout = outputs.layout
        if set(names) != set(layout.slots):
            ours, theirs = ({name for name in own if name.startswith("posterior/")} for own in (layout.slots, names))
            whole = isinstance(names, list) and self._request.presentation.var_names is None
            checkpoint.require_same_model("its variables" if whole and ours != theirs else "")
            raise ValueError(
                f"The checkpoint {checkpoint.path} holds draws with other idata_kwargs or var_names. Pass the same."
            )
        groups = {
            name: replace(own, rows=self._in_todays_layout(own.rows, names, program)) for name, own in groups.items()
        }
        return Answer(state.record, groups, final=state.finished, beta=1.0, log=np.array(state.log), cut=state.cut)

    def _in_todays_layout(self, rows: np.ndarray, names: dict[str, int] | list[str], program: Program) -> np.ndarray:
        """Return stored draws as positions, followed by the outputs in the order in which the model has them now."""
        assert self._placement.checkpoint is not None
        outputs = program.target.outputs
        # Format 1 lists the names alone, and its rows have no positions.
        has_positions = not isinstance(names, list)
        if rows.shape[1] != (outputs.width if has_positions else outputs.layout.size):
            self._placement.checkpoint.require_same_model("the sizes of its variables")
        positions, values = np.hsplit(rows, [outputs.dim if has_positions else 0])
        if values.size:
            values = outputs.layout.reordered(values, list(names))
        if not has_positions:
            positions = program.target.layout.join(outputs.groups(values)["posterior"], (len(rows),))
        return np.hstack([positions, values])[:, : outputs.width]

    def answers(self, program: Program) -> dict[int, Answer]:
        """Return the latest answer of each chain that has one."""
        return {chain: self._answer(saved.answer, program) for chain, saved in self.saved.items() if saved.answer}

    def assignment(self, given: Assignment, program: Program) -> Assignment | None:
        """Return what a chain has still to do, if anything. ``given`` has the user's wishes, and its latest answer."""
        saved = self.saved.get(given.number, SavedChain())
        if self._is_done(saved):
            return None
        if saved.answer is None or given.answer.draws is None:
            return replace(given, saved=saved)
        positions = given.answer.draws[:, : program.density.dim]
        if not program.engines[0].uses_reference:
            warm_draws = given.warm_draws if saved.progress else DrawTable(positions).thinned(WARM_DRAWS).rows
            return replace(given, saved=saved, warm_draws=warm_draws)
        if not saved.answer.regions and len(positions) >= FEWEST_DRAWS:
            # Formats 1 and 2 kept no fit.
            region = Region(fit_draws(positions), evidence(saved.answer.record)[0])
            saved = replace(saved, answer=replace(saved.answer, regions=self._placement.from_leader([region.plain()])))
        return replace(given, saved=saved)

    @property
    def spent(self) -> float:
        """The seconds of the budget that earlier calls used."""
        return max((state.spent for state in self._states), default=0.0)

    @property
    def filters(self) -> list[int] | None:
        """The kinds of filter that the run has chosen already, if it has."""
        if replay := self._placement.replay:
            return replay.recording.filters
        return next(([kind for kind, _ in state.filters] for state in self._states if state.filters), None)

    def recording(self, threads: int, filters: list[int], warm: Mixture | np.ndarray | None) -> Recording:
        """Return the record for a replay, as far as it is known before the run."""
        begun = [chain for chain in self.saved.values() if chain.states]
        resumed = any(state.lives for state in self._states) or not all(map(self._is_done, begun))
        return Recording(
            options=self._request.options.plain(),
            seeds=self._request.problem.seeds,
            model=self._outline,
            start=self._facts["start"],
            threads=threads,
            filters=filters,
            warm_start=warm.tolist() if isinstance(warm, np.ndarray) else warm.plain() if warm else None,
            obstacle="resumed from a checkpoint" if resumed else "",
        )
