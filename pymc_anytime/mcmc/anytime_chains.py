"""``AnytimeChains``: the K+1 process, driven by hand."""

import threading
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm

from pymc_anytime.compat.pymc_model import initial_point_function
from pymc_anytime.core.budget import Duration, to_seconds
from pymc_anytime.core.validation import count
from pymc_anytime.kernels.steps import Step
from pymc_anytime.mcmc.jump_process import Interleaved, Point, copied
from pymc_anytime.mcmc.step import whole_step
from pymc_anytime.model.evaluation.functions import interpret

_SLICE_SECONDS = 0.01  # of moving between two looks for a request to stop, which nobody notices as a delay
_SEED_LIMIT = 2**30  # the seeds of the starting points lie below this, as those of pm.sample do


def starting_points(model: pm.Model, initvals: Any, size: int, rng: np.random.Generator) -> list[Point]:
    """Return PyMC's starting points for ``size`` chains, checked. ``initvals`` may be a list with an entry for each."""
    given = initvals if isinstance(initvals, list) else [initvals] * size
    seeds = rng.integers(_SEED_LIMIT, size=size)
    # Chains with the same entry share one compiled function, and only the first of their points is checked.
    makers = {}
    points = []
    to_check = []
    for entry, seed in zip(given, seeds, strict=True):
        is_new = id(entry) not in makers
        if is_new:
            makers[id(entry)] = initial_point_function(model, entry)
        point = makers[id(entry)](int(seed))
        points.append(point)
        if is_new:
            to_check.append(point)
    model.check_start_vals(to_check)
    return points


class AnytimeChains:
    """Interleaved Markov chains whose K waiting states can be read at any moment, from any thread.

    Parameters
    ----------
    step : step method or list of them
        Variables that it leaves out get PyMC's usual steps.
    waiting : int
        The paper's K: the number of states in a snapshot.
    tune : int
        The moves for which each chain tunes its step. Snapshots follow the posterior only after them.
    initvals : dict, optional
        Where the chains start, as in ``pm.sample``.
    model : Model, optional
        By default the model in context.
    random_seed : optional
        A seed or generator.
    """

    def __init__(
        self,
        step: Step | Sequence[Step],
        waiting: int = 1,
        *,
        tune: int = 1000,
        initvals: Mapping[str, Any] | None = None,
        model: pm.Model | None = None,
        random_seed: Any = None,
    ) -> None:
        model = pm.modelcontext(model)
        rng = np.random.default_rng(random_seed)
        size = count(waiting, "waiting") + 1
        self._tuning_moves = count(tune, "tune", 0) * size
        self._process = Interleaved(whole_step(model, step), starting_points(model, initvals, size, rng), rng)
        if not tune:
            self._process.stop_tuning()
        self._process.warm_up()
        transformed = [rv for rv in model.free_RVs if model.rvs_to_transforms[rv] is not None]
        self._value_names = [value.name for value in model.value_vars]
        self._transformed_names = [rv.name for rv in transformed]
        # It gives the transformed variables on their own scales, from the value variables.
        self._constrain = interpret(model.value_vars, model.replace_rvs_by_values(transformed)) if transformed else None
        self._constraining = threading.Lock()  # that function is not safe for several threads
        self._running = threading.Lock()
        self._stop = threading.Event()
        self._thread: threading.Thread | None = None
        self._error: BaseException | None = None

    @property
    def moves(self) -> int:
        """The moves completed by all chains together."""
        return self._process.moves

    @property
    def tuning(self) -> bool:
        """Whether the steps are still tuning."""
        return self.moves < self._tuning_moves

    def _advance(self, duration: float) -> None:
        process = self._process
        if self.tuning:
            process.advance(duration, self._tuning_moves)
            if self.tuning:
                return
            process.stop_tuning()
            # The query has been set already, and the moves go on to it.
            duration = 0
        process.advance(duration)
        process.divergent.clear()

    def _claim(self) -> None:
        if not self._running.acquire(blocking=False):
            raise RuntimeError("The chains are running already. Call stop() first.")

    def run(self, duration: Duration) -> list[Point]:
        """Run for a time, and return the snapshot at its end. A move that overruns is charged to the next run."""
        seconds = to_seconds(duration, "duration")
        self._claim()
        try:
            self._advance(seconds)
        finally:
            self._running.release()
        return self.snapshot()

    def start(self) -> None:
        """Run in a background thread until ``stop``."""
        self._claim()
        self._stop.clear()
        self._error = None
        self._thread = threading.Thread(target=self._work, daemon=True)
        self._thread.start()

    def _work(self) -> None:
        try:
            while not self._stop.is_set():
                self._advance(_SLICE_SECONDS)
        except BaseException as error:
            self._error = error

    def stop(self) -> list[Point]:
        """End the background run once the move in progress is done, and return the snapshot."""
        if self._thread is not None:
            self._stop.set()
            self._thread.join()
            self._thread = None
            self._running.release()
        return self.snapshot()

    def snapshot(self) -> list[Point]:
        """Return the K waiting states, without waiting for the move in progress.

        Each maps the free variables, and their transformed value variables, to arrays. An exception in
        the background is raised here.
        """
        if self._error is not None:
            raise self._error
        process = self._process
        while True:
            moves = process.moves
            points = [copied(process.points[chain]) for chain in process.waiting]
            # A waiting chain changes only after another move has been counted.
            if process.moves == moves:
                break
        if self._constrain is not None:
            with self._constraining:
                for point in points:
                    constrained = self._constrain(*(point[name] for name in self._value_names))
                    point.update(zip(self._transformed_names, constrained, strict=True))
        return points

    def __enter__(self) -> "AnytimeChains":
        self.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()
