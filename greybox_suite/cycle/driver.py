"""ModelCycle: drives the steps, to the end or one round at a time."""

import contextlib
from collections.abc import Mapping, Sequence
from functools import partial
from itertools import islice
from typing import Any

from .._display import Progress, in_words, silent
from ..data.runs import Data, load_runs
from ..discovery.candidates import Account
from ..discovery.laws import LAWS, Law
from ..discovery.repairs import KINDS, History
from ..errors import GreyboxError, NumericalError
from ..estimation.fitted import Fitted, with_covariance
from ..estimation.fitting import fit, recording_support
from ..estimation.result import Fit
from ..inversion.conditions import Conditions, recorded_conditions
from ..inversion.validation import Validation, validate
from ..model.edits import is_ode, require, require_target, to_sde
from ..model.model import Model, ModelLike, as_model
from ..uncertainty.covariance import require_choice
from .by_likelihood import AsSupplied, ByLikelihood
from .by_simulation import BySimulation
from .criteria import Criteria
from .findings import adjustments_of, changes_of, supports_of
from .pruning import prune
from .record import Iteration
from .result import CycleResult
from .rivals import close_to, in_place_of
from .round import Round
from .search import Clues, Search
from .settings import Settings
from .supplied import offered_models, try_law
from .verdict import Verdict

_MOST_RIVALS = 4  # that are kept as models
_MOST_ADJUSTMENTS = 8  # rounds; they are not counted in `max_rounds`, and this only rules out an endless loop


class ModelCycle:
    """Find where a model is wrong and what should stand there.

    `run()` goes round until the model is unfalsified or nothing helps. To steer it, read `diagnose()` and
    call `step()` with a suspect or a law. `holdout` runs are never fitted. `laws` are added to the library,
    and `candidates` are whole models to try as well. `conditions` are validated against at the end; by default
    they are the columns that are constant within each run and differ between runs. `rule_out` lists the kinds of
    explanation that are not to be tried: law, state, term, noise, outliers, limit, spread, offset, memory, input_noise
    or disturbance. `temperatures` names the states and inputs that are in Celsius, for Arrhenius' law, where neither
    the name nor the column's unit shows it.
    """

    def __init__(
        self,
        model: ModelLike,
        data: Data,
        holdout: Data | None = None,
        *,
        criteria: Criteria | None = None,
        laws: Sequence[Law] = (),
        candidates: Sequence[ModelLike] = (),
        conditions: Sequence[str] | None = None,
        max_rounds: int = 5,
        rule_out: Sequence[str] = (),
        temperatures: Sequence[str] = (),
        robust: bool = False,
        seed: int = 0,
        progress: Progress = silent,
    ) -> None:
        model = as_model(model)
        if max_rounds < 0 or not all(isinstance(law, Law) for law in laws):
            raise GreyboxError('max_rounds cannot be negative, and laws are given as Law("name", "a*x/(K + x)").')
        self._model = to_sde(model) if model.states else model
        self._runs = load_runs(model.equations, data)
        unseen = None if holdout is None else load_runs(model.equations, holdout)
        self._offered = [as_model(candidate) for candidate in candidates]
        ruled_out = {rule_out} if isinstance(rule_out, str) else set(rule_out)
        for kind in ruled_out:
            require_choice("A kind to rule out", kind, tuple(sorted(KINDS)))
        warm = (temperatures,) if isinstance(temperatures, str) else tuple(temperatures)
        for name in warm:
            require(model, name, [*model.states, *model.inputs], "a state or an input, so it cannot be a temperature")
        kinds = KINDS - ruled_out
        criteria = criteria or Criteria()
        self._settings = Settings(unseen, criteria, (*laws, *LAWS), kinds, seed, progress, warm, is_ode(model))
        # Mistakes in the options should show now, not after the search.
        self._settings.criteria.limits_for(model)
        Conditions.of_runs(self._runs, model.equations).terms(conditions or ())
        for offered in self._offered:
            load_runs(offered.equations, self._runs)
        self._conditions, self._max_rounds, self._robust = conditions, max_rounds, robust
        self._iterations: list[Iteration] = []
        self._verdict: Verdict | None = None
        self._diffusing: Fitted | None = None  # once the model goes on as an ODE, its fit with diffusion
        self._history = History(self._model)
        self._notes: list[str] = []

    @property
    def fit(self) -> Fit:
        """The fit of the model as it now stands."""
        return self.diagnose().residuals.fit

    def diagnose(self) -> Verdict:
        """Fit and test the model as it now stands, without changing it."""
        if self._verdict is None:
            settings = self._settings
            first = fit(
                self._model,
                self._runs,
                robust=self._robust,
                seed=settings.seed,
                progress=lambda step: settings.progress(f"fitting, {step}"),
            )
            settings.progress("testing the residuals, the diffusion and every term")
            self._history, self._verdict = History.beginning_with(first.core), settings.verdict(first.core)
        return self._verdict

    def step(
        self,
        suspect: str | None = None,
        law: str | Law | None = None,
        parameters: Mapping[str, Any] | None = None,
        *,
        force: bool = False,
    ) -> Iteration:
        """One round. A `suspect` limits the search to that term, and a `law` to that law.

        The law is a library name, a Law, or an expression in the model's names, whose new `parameters` are
        found from the data unless given. It must earn its place like any other, unless `force` is set.
        """
        verdict = self.diagnose()
        if suspect:
            require_target(self.fit.core.model, suspect)
        elif law or parameters or force:
            raise GreyboxError('Say which term the law is for, as in step("mu", "Monod").')
        if suspect and self._diffusing:  # a law that is asked for is judged by the likelihood
            again = self._fitted(self._history.model(self.fit.core, self._diffusing))
            verdict = self._verdict = self._settings.verdict(again)
            self._diffusing = None
        if self._diffusing:
            return self._take(Round(BySimulation(self._search(verdict), verdict, self._diffusing)))
        if not (suspect or verdict.falsified):
            self._iterations.append(Iteration(verdict))
            return self._iterations[-1]
        search = self._search(verdict, suspect)
        if suspect and law:
            try_law(search.laws, suspect, law, parameters)
            return self._take(Round(AsSupplied(search, verdict), force))
        offered = partial(
            offered_models, search.now, [] if suspect else self._offered, self._settings.seed, self._notes
        )
        iteration = self._take(current := Round(ByLikelihood(search, verdict, offered)))
        return self._by_simulation() or iteration if current.misled and not current.outcome else iteration

    def _fitted(self, model: Model) -> Fitted:
        return fit(model, self._runs, robust=self._robust, seed=self._settings.seed).core

    def _search(self, verdict: Verdict, suspect: str | None = None) -> Search:
        return Search(Account(verdict.residuals.fitted, self._history), Clues.of(verdict), self._settings, suspect)

    def _by_simulation(self) -> Iteration | None:
        """A round on the model as an ODE, if it can be fitted as one."""
        self._settings.progress("the likelihood and pure simulation disagree: fitting the model as an ODE")
        # Estimates made with much diffusion can be a worse start for an ODE than the user's own.
        model, fits = self._history.model(self.fit.core, as_ode=True), []
        own = self._model.parameters["start"].dropna()
        for start in (model, model.with_starts(own[own.index.isin(model.parameters.index)].to_dict())):
            with contextlib.suppress(NumericalError):
                fits.append(self._fitted(start))
        if not fits:
            return None
        verdict = self._settings.verdict(max(fits, key=lambda ode: ode.loglik))
        return self._take(Round(BySimulation(self._search(verdict), verdict, self.fit.core)))

    def _take(self, current: Round) -> Iteration:
        """Record the round, and go on from what it accepted."""
        self._iterations.append(current.record())
        if outcome := current.outcome:
            self._verdict, self._history = outcome.verdict, outcome.final.history
            self._diffusing = current.way.diffusing(outcome.chosen)
            if any(repair.is_whole for repair in outcome.chosen.repairs):
                self._offered = [model for model in self._offered if model.name != outcome.chosen.expression]
        return self._iterations[-1]

    def run(self) -> CycleResult:
        """Go round until the model is unfalsified, nothing helps, or the physics has had `max_rounds` changes."""
        while self.diagnose().falsified:
            made = [iteration.chosen.is_physics for iteration in self._iterations if iteration.chosen]
            if sum(made) >= self._max_rounds or len(made) - sum(made) >= _MOST_ADJUSTMENTS:
                return self._result("round limit")
            self._settings.progress(f"round {len(self._iterations) + 1}: the model is falsified")
            if (iteration := self.step()).chosen is None:
                return self._result(
                    "wrong constant" if iteration.slip else "undecided" if iteration.undecided else "nothing helps"
                )
        return self._result("unfalsified")

    def result(self) -> CycleResult:
        """The account so far."""
        return self._result("by the user" if self.diagnose().falsified else "unfalsified")

    def _result(self, stopped: str) -> CycleResult:
        verdict, iterations, notes = self.diagnose(), list(self._iterations), list(self._notes)
        if not iterations or iterations[-1].verdict is not verdict:
            iterations.append(Iteration(verdict))
        final, account = self.fit.core, Account(self.fit.core, self._history)
        changes, adjustments = changes_of(account), adjustments_of(account)
        if changes or adjustments:
            self._settings.progress("dropping what is no longer needed")
            final, dropped = prune(verdict, iterations[0].fit.core)
            final = recording_support(final, supports_of(account))
            adjustments = adjustments_of(Account(final, self._history))
            notes += [*dropped, "The standard errors take the chosen form as given; they do not allow for the search."]
        if changes and self._settings.holdout:
            notes.append(
                "The held-out runs could veto a change, so their error is a little optimistic. For an "
                "unbiased figure, keep a further run unseen."
            )
        if self._diffusing and verdict.falsified:
            final = with_covariance(final, "sandwich", form="hac", lags=max(len(run.time) for run in self._runs) // 5)
            notes.append(
                "The final model is an ODE, whose misses persist from row to row. Its standard errors allow for "
                "that only roughly (Newey-West)."
            )
        validation = self._validation(final, notes)
        said, rivals = tuple(dict.fromkeys(notes)), self._rivals(Account(final, self._history))
        return CycleResult(Fit(final), tuple(iterations), changes, stopped, validation, said, adjustments, rivals)

    def _rivals(self, final: Account) -> dict[str, Model]:
        pairs = [
            (own.chosen, other)
            for own in self._iterations
            if own.chosen and own.chosen.is_physics
            for other in close_to(own.chosen, [candidate for candidate, _ in own.judged], own.rivals)
        ]
        pairs.sort(key=lambda pair: pair[1].score - pair[0].score)
        models = filter(None, (in_place_of(*pair, final) for pair in pairs))
        return {f"rival_{number}": own for number, own in enumerate(islice(models, _MOST_RIVALS), 1)}

    def _validation(self, final: Fitted, notes: list[str]) -> Validation | None:
        conditions = self._conditions
        if conditions is None:
            conditions = recorded_conditions(self._runs, final.model.equations)
        if not conditions:
            return None
        self._settings.progress(f"validating against {in_words(conditions)}")
        try:
            return validate(final.model, self._runs, conditions, robust=self._robust, seed=self._settings.seed)
        except GreyboxError as error:
            notes.append(f"The model could not be validated against {in_words(conditions)}. {error}")
            return None
