"""Makes sure that ranks, a checkpoint and a replay all speak of the run that was asked for."""

import logging
import math
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from hashlib import sha256
from typing import Any

import numpy as np

from pymc_anytime.moves.mixture import Mixture
from pymc_anytime.smc.answer import Answer, Assignment
from pymc_anytime.smc.compilation import Program
from pymc_anytime.smc.pacing.rounds import MOST_EVALUATIONS
from pymc_anytime.smc.request import Request
from pymc_anytime.smc.warm_start import FEWEST_DRAWS
from pymc_anytime.storage import format_1, identity
from pymc_anytime.storage.checkpoint import ANSWER, ARCHIVE
from pymc_anytime.storage.replay import Recording
from pymc_anytime.surrogate.anchors import anchor_for
from pymc_anytime.trust.evidence import evidence
from pymc_anytime.trust.ledger import Ledger

_log = logging.getLogger("pymc.anytime")

# A portrait's points are the likeliest of so many starting positions.
_CANDIDATES = 4 * identity.MOST_POINTS
# A run may go on with other workers, or with more time.
_FREE_TO_CHANGE = ("partition", "budget", "tolerance")
# A finished run goes on if the budget has grown by this factor. Format 1 knows only the time that the run took, which
# its budget may exceed by this factor and so many seconds.
_GROWN, _UNRECORDED = 1.02, (1.25, 1.0)


class Past:
    """What a call goes on from. ``saved`` holds the states in the checkpoint, by their names."""

    def __init__(self, request: Request) -> None:
        self._request, self._placement = request, request.placement
        problem, replay = request.problem, request.placement.replay
        given = [*problem.starts, problem.warm_draws]
        arrays = [np.asarray(start[name]).tobytes() for start in given if start for name in sorted(start)]
        self._facts = {"start": sha256(b"".join(arrays)).hexdigest()} | request.options.plain()
        self._outline = identity.outline(problem.model)
        self.saved: dict[str, dict[str, Any]] = {}
        self._stored: dict[str, Any] | None = None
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
            or (replay.recording.start != self._facts["start"] and not (replay.recording.anchor and not arrays))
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
                chains = range(self._request.options.chains)
                names = [f"{chain}{part}" for chain in chains for part in ("", ANSWER, ARCHIVE)]
                self.saved = {name: state for name in names if (state := checkpoint.state(name))}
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
            portrait = identity.portrait(density, outputs, drawn[:_CANDIDATES], program.first_call)
        if ranks and shared:
            leaders = ranks.broadcast(portrait)
            ranks.require_none("" if placement.leads else identity.portrait_difference(leaders, density, outputs)[0])
        if checkpoint and placement.leads:
            if self._stored:
                self._check_checkpoint(program, self._stored)
            else:
                checkpoint.begin(self._run | {"outline": self._outline, "portrait": portrait})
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
            fit = all(identity.witnesses_agree(chain.ledger.witnesses, density) for chain in finished)
            unchecked = unchecked and f"The checkpoint fits this model, but {unchecked} could not be checked."
        else:
            fit, unchecked = all(self._draws_fit(chain, program) for chain in finished), format_1.UNCHECKED
        checkpoint.require_same_model("" if fit else "its log density at the stored draws")
        if self.saved:
            _log.info("Resuming from %s.", checkpoint.path)
        if unchecked:
            _log.warning(unchecked)

    def _draws_fit(self, chain: Answer, program: Program) -> bool:
        assert chain.draws is not None
        positions = chain.draws[:, : program.density.dim]
        known = evidence(chain.ledger, self._request.problem.from_prior)
        unscaled = program.density.discrete or not program.target.normalised
        return bool(unscaled) or format_1.draws_fit(positions, known, program.density)

    def _goes_on(self, state: dict[str, Any]) -> bool:
        """Whether a finished chain now has a larger budget."""
        before = state.get("budget", _UNRECORDED[0] * self.spent + _UNRECORDED[1])
        return bool(state["finished"] and before and _GROWN * before < self._request.seconds < math.inf)

    @property
    def continuing(self) -> bool:
        """Whether any chain goes on from the draws of a finished run."""
        states = (
            (state, self.saved.get(f"{name}{ANSWER}", {})) for name, state in self.saved.items() if name.isdigit()
        )
        return any(self._goes_on(own) or (answer.get("finished") and not own["finished"]) for own, answer in states)

    def _answer(self, state: dict[str, Any], program: Program) -> Answer:
        checkpoint, outputs = self._placement.checkpoint, program.target.outputs
        assert checkpoint is not None
        rows, names, layout = checkpoint.rows(state), state["outputs"], outputs.layout
        if set(names) != set(layout.slots):
            ours, theirs = ({name for name in own if name.startswith("posterior/")} for own in (layout.slots, names))
            whole = isinstance(names, list) and self._request.presentation.var_names is None
            checkpoint.require_same_model("its variables" if whole and ours != theirs else "")
            raise ValueError(
                f"The checkpoint {checkpoint.path} holds draws with other idata_kwargs or var_names. Pass the same."
            )
        # Format 1 lists the names alone, and its rows have no positions.
        dim = 0 if isinstance(names, list) else outputs.dim
        checkpoint.require_same_model(
            "the sizes of its variables" * (rows.shape[1] != (outputs.width if dim else layout.size))
        )
        positions, values = rows[:, :dim], rows[:, dim:]
        values = layout.reordered(values, list(names)) if values.size else values
        if not dim:
            positions = program.target.layout.join(outputs.groups(values)["posterior"], (len(rows),))
        draws, tape = np.hstack([positions, values])[:, : outputs.width], np.array(state["tape"])
        ledger = Ledger(**{"seconds": state["spent"]} | state["ledger"])
        return Answer(ledger, draws, final=state["finished"], tape=tape, cut=state.get("cut", []))

    def answers(self, program: Program) -> dict[int, Answer]:
        """Return the latest answer of each chain that has one."""
        answers = {}
        for chain in range(self._request.options.chains):
            own = self.saved.get(str(chain))
            if state := own if own and own["finished"] else self.saved.get(f"{chain}{ANSWER}"):
                answers[chain] = self._answer(state, program)
        return answers

    def assignment(self, chain: int, given: Assignment, program: Program) -> Assignment | None:
        """Return what a chain has still to do, if anything. ``given`` has the user's wishes, and its latest answer."""
        own, answered, archive = (self.saved.get(f"{chain}{part}") for part in ("", ANSWER, ARCHIVE))
        if not (states := [state for state in (own, answered) if state]):
            return given
        passes, answer = max(state.get("passes", 0) for state in states), given.answer
        given = replace(given, lives=1 + max(state["lives"] for state in states), passes=passes)
        if own and own["finished"]:
            if not self._goes_on(own):
                return None
            growth = self._request.seconds / max(self.spent, np.finfo(float).tiny)
            if (
                archive
                and own["ledger"].get("archive")
                and growth * len(archive["archive"]["rounds"]) < MOST_EVALUATIONS
            ):
                # The same pass goes on, so its earlier end is no check on it.
                return replace(given, saved=archive | {"done": 0.0}, same_pass=True)
        elif own and own.get("passes", 0) == passes:
            given = replace(given, saved=own, same_pass=bool(archive and "archive" in own))
        # The evidence from an anchor has another scale than that from a prior which is not normalised.
        warm = program.warm and given.start is None and (program.target.normalised or given.anchor)
        if warm and answer and answer.final and answer.draws is not None and len(answer.draws) >= FEWEST_DRAWS:
            return replace(given, anchor=anchor_for(answer.draws[:, : program.density.dim]))
        return given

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

    def recording(self, threads: int, filters: list[int], anchor: Mixture | None) -> Recording:
        """Return the record for a replay, as far as it is known before the run."""
        states = [state for name, state in self.saved.items() if name.isdigit()]
        resumed = self.continuing or any(state["lives"] or not state["finished"] for state in states)
        return Recording(
            options=self._request.options.plain(),
            seeds=self._request.problem.seeds,
            model=self._outline,
            start=self._facts["start"],
            threads=threads,
            filters=filters,
            anchor=anchor.plain() if anchor else None,
            obstacle="resumed from a checkpoint" if resumed else "",
        )
