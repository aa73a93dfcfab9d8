"""ModelCycle: the search from start to end, or steered one round at a time."""

import math
import os
import textwrap
import time as clock
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from greybox_suite._crew import ahead, current_crew, with_a_crew
from greybox_suite._display import Progress, in_words, silent
from greybox_suite._effort import Budget, OutOfTime, charged_to, counted, noting_ctrl_c, survived
from greybox_suite._parallel import n_helpers
from greybox_suite.describe.model.edits import (
    declares_diffusion,
    rebuilt,
    require,
    require_target,
)
from greybox_suite.describe.model.model import Model, ModelLike, as_model
from greybox_suite.errors import GreyboxError
from greybox_suite.estimate.estimation.result import Fit
from greybox_suite.estimate.uncertainty.covariance import require_choice
from greybox_suite.improve.discovery.laws import Law
from greybox_suite.improve.discovery.repairs import PHYSICS
from greybox_suite.improve.inversion.conditions import Conditions, recorded_conditions
from greybox_suite.improve.inversion.validation import validate
from greybox_suite.improve.mechanisms.supplied import Library, read_library
from greybox_suite.improve.troubles.screens import ADJUSTMENTS
from greybox_suite.read.data.runs import Data, load_runs

from .beginning import Beginning
from .conclusion import Conclusion
from .criteria import Criteria
from .result import CycleResult
from .search import beam, checkpoint
from .search.choice import prepare_favourite
from .search.node import Node
from .search.supplied import OfferedModels
from .search.tree import Tree
from .settings import Settings
from .steering import steered_round
from .telling.record import Iteration
from .verdict import Verdict

_SEARCH_WORK, _CHECK_WORK = 48.0, 12.0  # at an effort of 1: for the search, and for checking its finalists
_CHECK_AFTER_INTERRUPT = 5.0
_SEARCH_TIME = 0.7  # the share of a time limit that the search gets
_LONGEST_TITLE = 60
_NETWORK = 7  # states
_WITHOUT_DIFFUSION = (
    "The model has many states and fewer outputs, so it was searched as a plain ODE. To try process noise, give the "
    "states that may have it a diffusion in the model file."
)


def _is_network(model: Model) -> bool:
    """Whether diffusion is left out. It would cost a full covariance, and the few outputs cannot tell where it is."""
    n_states = len(model.equations.physical_states)
    return n_states >= _NETWORK and len(model.outputs) < n_states and not declares_diffusion(model)


class ModelCycle:
    """Find where a model is wrong and what should stand there.

    `run()` searches for the best account of the data, and checks it on withheld data. To steer it, read `diagnose()`,
    call `step()` with a suspect or a law, and end with `result()` or `run()`. Every state is given a diffusion for the
    tests; but a network of seven or more states, with fewer outputs, gets only the diffusion that its file declares.

    Parameters
    ----------
    model
        A Model, or the path of its file.
    data
        The runs to fit: a path, a DataFrame, or a list or dict of them.
    holdout
        Runs that are never fitted. They take the place of the data that the cycle would withhold itself.
    criteria
        What falsifies a model.
    laws
        Further laws for the library.
    mechanisms
        The path of a file that adds mechanisms and laws to the search, or restricts it to a list.
    keep
        Definitions, parameters, reactions or balances to leave alone, besides those that the model lists.
    candidates
        Whole models to try as well.
    conditions
        Those to validate against at the end. By default they are the columns that are constant within each run and
        differ between runs.
    max_rounds
        The most changes of the physics.
    rule_out
        The kinds of explanation not to try: law, state, term, noise, outliers, limit, spread, offset, memory,
        input_noise or disturbance.
    temperatures
        The states and inputs that are in Celsius, for Arrhenius' law, where the column's unit does not show it.
    effort
        Multiplies the work that the search may do. Work is counted, not timed, so one seed gives one result.
    time
        A limit in seconds by the clock. The first fit of the model and its tests are always finished.
    resume
        The folder of a saved result of this model and data, whose search is to go on.
    robust
        Whether to use the outlier-resistant likelihood.
    seed
        That of everything random.
    progress
        Is called with a line of text as the work goes on.

    Examples
    --------
    A reaction of second order is simulated, and is taken for one of first order.

    >>> import numpy as np
    >>> import pandas as pd
    >>> import greybox_suite as gb
    >>> truth = gb.Model(drift={"x": "-0.1*x^2"}, observe={"y": "x"}, initial={"x": 10}, diffusion=0, noise=0.01)
    >>> data = gb.simulate(truth, pd.DataFrame({"t": np.arange(80) / 10}), noise=True)
    >>> model = gb.Model(drift={"x": "-k*x"}, observe={"y": "x"}, parameters={"k": 0.3})
    >>> result = gb.ModelCycle(model, data).run()
    >>> result.verdict, [(change.target, change.variables) for change in result.changes]
    ('unfalsified', [('k', ('x',))])
    """

    def __init__(
        self,
        model: ModelLike,
        data: Data,
        holdout: Data | None = None,
        *,
        criteria: Criteria | None = None,
        laws: Sequence[Law] = (),
        mechanisms: str | os.PathLike[str] | None = None,
        keep: Sequence[str] = (),
        candidates: Sequence[ModelLike] = (),
        conditions: Sequence[str] | None = None,
        max_rounds: int = 5,
        rule_out: Sequence[str] = (),
        temperatures: Sequence[str] = (),
        effort: float = 1.0,
        time: float | None = None,
        resume: str | os.PathLike[str] | None = None,
        robust: bool = False,
        seed: int = 0,
        progress: Progress = silent,
    ) -> None:
        model, kept = as_model(model), [keep] if isinstance(keep, str) else list(keep)
        if kept:
            model = rebuilt(model, model.to_dict() | {"keep": list(dict.fromkeys([*model.equations.keep, *kept]))})
        self._model, library = model, Library() if mechanisms is None else read_library(mechanisms)
        if max_rounds < 0 or not all(isinstance(law, Law) for law in laws):
            raise GreyboxError('max_rounds cannot be negative, and laws are given as Law("name", "a*x/(K + x)").')
        for name, value in (("effort", effort), ("time", time)):
            if value is not None and not 0 < value < math.inf:
                raise GreyboxError(f"{name} must be a number above zero, not {value}.")
        self._runs = load_runs(model.equations, data)
        unseen = None if holdout is None else load_runs(model.equations, holdout)
        ruled_out = {rule_out} if isinstance(rule_out, str) else set(rule_out)
        for kind in ruled_out:
            require_choice("A kind to rule out", kind, tuple(sorted(PHYSICS | ADJUSTMENTS)))
        warm = (temperatures,) if isinstance(temperatures, str) else tuple(temperatures)
        for name in warm:
            require(model, name, [*model.states, *model.inputs], "a state or an input, so it cannot be a temperature")
        allows_diffusion = "disturbance" not in ruled_out or declares_diffusion(model)
        criteria, all_laws = criteria or Criteria(), (*laws, *library.laws)
        self._settings = Settings(
            unseen,
            criteria,
            all_laws,
            (PHYSICS | ADJUSTMENTS) - ruled_out,
            seed,
            self._report,
            warm,
            max_rounds,
            allows_diffusion,
            library,
            _is_network(model),
        )
        # Mistakes in the options should show now, not after the search.
        criteria.limits_for(model)
        Conditions.of_runs(self._runs, model.equations).terms(conditions or ())
        offered = [as_model(candidate) for candidate in candidates]
        self._offered = OfferedModels(offered, self._runs, seed)
        self._calls_python = any(one.equations.functions for one in (model, *offered))
        self._problem = checkpoint.fingerprint(model, self._runs)
        self._saved = None if resume is None else checkpoint.saved_state(resume, self._problem)
        self._conditions, self._robust, self._effort, self._time = conditions, robust, effort, time or math.inf
        self._progress, self._standing = progress, ""
        self._beginning = Beginning(model, self._runs, robust, self._settings)
        self._tree: Tree | None = None
        self._users: list[Node] = []
        self._steered: list[Iteration] = []

    @property
    def fit(self) -> Fit:
        """The fit of the model as it now stands."""
        return self.diagnose().residuals.fit

    def diagnose(self) -> Verdict:
        """Fit and test the model as it now stands, without changing it. An ODE is given diffusion for this."""
        tree = self._begun()
        return tree.verdict(tree.root)

    def step(
        self,
        suspect: str | None = None,
        law: str | Law | None = None,
        parameters: Mapping[str, Any] | None = None,
        *,
        force: bool = False,
    ) -> Iteration:
        """Make one round, and return its record.

        Parameters
        ----------
        suspect
            The only term to find a law for.
        law
            The only law to try there: a library name, a Law, or an expression in the model's names.
        parameters
            The expression's new parameters. By default their starts are found from the data.
        force
            Take the law even if it does not earn its place.
        """
        tree = self._begun()
        if suspect:
            require_target(self.fit.core.model, suspect)
            if suspect in self._model.equations.keep:
                raise GreyboxError(f'"{suspect}" is listed under keep, so it gets no law. Take it off that list first.')
        elif law or parameters or force:
            raise GreyboxError('Say which term the law is for, as in step("mu", "Monod").')
        with charged_to(Budget(self._effort * _SEARCH_WORK, effort=max(self._effort, 1))):
            iteration, chosen = steered_round(tree, suspect, law, parameters, force)
        self._steered.append(iteration)
        self._tree = tree.restarted_from(chosen or tree.root)
        return iteration

    def run(self, after_step: Callable[[CycleResult], object] | None = None) -> CycleResult:
        """Search until nothing more helps, or the effort or the time is spent. Ctrl-C ends it with the best so far.

        Parameters
        ----------
        after_step
            Is called with the result so far after each step of the search, for instance to save it.
        """
        # A Python function of the user's may keep a state, which a helper could not hand back.
        with with_a_crew(0 if self._calls_python else n_helpers(), self._known, self._report):
            return self._searched(after_step)

    def _known(self) -> Iterator[object]:
        """The data, and the fits that a helper may build on."""
        fits = [node.account.fitted for node in self._tree.nodes] if self._tree else []
        yield from fits
        for runs in {self._runs, *(fitted.runs for fitted in fits)}:
            yield from (*runs, *(run.source for run in runs))

    def _searched(self, after_step: Callable[[CycleResult], object] | None) -> CycleResult:
        began, tree, stopped = clock.time(), self._begun(), None
        if not (self.diagnose().falsified and self._settings.most_changes):
            return self._concluded(None, Budget(), began + self._time, steered=self._as_it_stands())
        budget = Budget(self._effort * _SEARCH_WORK, began + _SEARCH_TIME * self._time, max(self._effort, 1))

        def on_step(leader: Node) -> None:
            best = textwrap.shorten(leader.title, _LONGEST_TITLE, placeholder="...")
            self._standing = f"[best so far: {best}; {budget.left / budget.limit:.0%} of the effort left] "
            if after_step:
                with tree.without_limit():
                    after_step(self._conclusion().so_far(leader))
            if ctrl_c.is_set():
                raise KeyboardInterrupt

        try:
            with noting_ctrl_c() as ctrl_c:
                self._fit_as_written()
                on_step(tree.root)
                self._offered.require_same_data(tree.first.account.fitted)
                if self._saved:
                    self._report("going on with the saved search")
                    checkpoint.restore(tree, self._saved)
                with charged_to(budget):
                    is_done = beam.search(tree, budget, on_step, partial(prepare_favourite, tree))
                stopped = None if is_done else "effort"
        except OutOfTime:
            stopped = "time"
        except KeyboardInterrupt:
            stopped = "interrupted"
        self._standing = ""
        ahead({})
        return self._concluded(stopped, budget, began + self._time)

    def result(self) -> CycleResult:
        """The account so far, checked on withheld data."""
        return self._concluded(None, Budget(), math.inf, steered=self._begun().root)

    def _as_it_stands(self) -> Node:
        """A tolerance says nothing of diffusion, so the model as written is kept where it meets the tolerance too."""
        tree = self._begun()
        if self._settings.criteria.tolerance and tree.root is tree.first:
            self._fit_as_written()
            if not tree.verdict(self._users[0]).falsified:
                return self._users[0]
        return tree.root

    def _report(self, message: str) -> None:
        crew = current_crew()
        if not (crew and crew.holds_back(message)):
            self._progress(self._standing + message)

    def _begun(self) -> Tree:
        if self._tree is None:
            self._tree = self._beginning.tree(self._offered)
        return self._tree

    def _fit_as_written(self) -> None:
        self._users = self._users or self._beginning.both_forms(self._begun())

    def _conclusion(self) -> Conclusion:
        tree = self._begun()
        return Conclusion(tree, self._users, self._steered, checkpoint.state_of(tree, self._problem))

    def _concluded(
        self, stopped: str | None, spent: Budget, deadline: float, steered: Node | None = None
    ) -> CycleResult:
        self._fit_as_written()
        work = _CHECK_AFTER_INTERRUPT if stopped == "interrupted" else max(self._effort, 1) * _CHECK_WORK
        budget = Budget(work, deadline, max(self._effort, 1), failures=spent.failures)
        with charged_to(budget):
            result = self._conclusion().result(stopped, steered)
        result = self._validated(result, Budget(work, deadline, failures=spent.failures))
        faults = tuple(f"{failure.what}: {failure.reason}" for failure in budget.failures if failure.is_fault)
        left_out = [_WITHOUT_DIFFUSION] if self._settings.is_network else []
        return replace(result, faults=faults, notes=(*self._offered.failures, *left_out, *result.notes))

    def _validated(self, result: CycleResult, budget: Budget) -> CycleResult:
        conditions = self._conditions
        if conditions is None:
            conditions = recorded_conditions(self._runs, result.model.equations)
        if not conditions:
            return result
        self._report(f"validating against {in_words(conditions)}")
        if self._conditions:  # what the user asked for is not cut short
            budget.limit = math.inf
        try:
            with charged_to(budget), survived("the validation"), counted():
                seed = self._settings.seed
                return replace(
                    result, validation=validate(result.model, self._runs, conditions, robust=self._robust, seed=seed)
                )
            reason = budget.failures[-1].reason
        except OutOfTime:
            reason = "The time was up."
        note = f"The model could not be validated against {in_words(conditions)}. {reason}"
        return replace(result, notes=(*result.notes, note))
