"""ModelCycle: drives the steps, to the end or one round at a time."""

import contextlib
from collections.abc import Mapping, Sequence
from typing import Any

from .._display import Progress, in_words, silent
from ..data.runs import Data, load_runs
from ..discovery.candidates import Candidate, variables_of
from ..discovery.laws import LAWS, Law
from ..discovery.relations import Relation
from ..errors import GreyboxError, NumericalError
from ..estimation.fitted import Fitted, with_covariance
from ..estimation.fitting import fit, recording_support
from ..estimation.result import Fit
from ..estimation.trajectory import Trajectory
from ..inversion.conditions import Conditions, recorded_conditions
from ..inversion.validation import Validation, validate
from ..model.edits import require_target, to_ode, to_sde, with_diffusion_of
from ..model.model import ModelLike, as_model
from .approximating import Approximation
from .criteria import Criteria, Verdict, falsify
from .pruning import prune
from .record import Change, CycleResult, Iteration
from .rivals import support
from .round import Round
from .search import Settings
from .supplied import offered_models, try_law


class ModelCycle:
    """Find where a model is wrong and what should stand there.

    `run()` goes round until the model is unfalsified or nothing helps. To steer it, read `diagnose()` and
    call `step()` with a suspect or a law. `holdout` runs are never fitted. `laws` are added to the library,
    and `candidates` are whole models to try as well. `conditions` are validated against at the end; by default
    they are the columns that are constant within each run and differ between runs.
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
        states = tuple(state for own in (model, *self._offered) for state in own.states)
        self._settings = Settings(unseen, criteria or Criteria(), (*laws, *LAWS), seed, progress, states)
        # Mistakes in the options should show now, not after the search.
        self._settings.criteria.limits_for(model)
        Conditions.of_runs(self._runs, model.equations).terms(conditions or ())
        for offered in self._offered:
            load_runs(offered.equations, self._runs)
        self._conditions, self._max_rounds, self._robust = conditions, max_rounds, robust
        self._iterations: list[Iteration] = []
        self._verdict: Verdict | None = None
        self._diffusing: Fitted | None = None  # once the model goes on as an ODE, its fit with diffusion
        self._relations: Mapping[str, Relation] = {}
        self._others: dict[tuple[str, str], Candidate] = {}  # accepted changes that are no relation of laws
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
            self._verdict = falsify(first, settings.holdout, settings.criteria)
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
            model = with_diffusion_of(self.fit.core.model, self._diffusing.model)
            again = fit(model, self._runs, robust=self._robust, seed=self._settings.seed)
            verdict = self._verdict = falsify(again, self._settings.holdout, self._settings.criteria)
            self._diffusing = None
        if self._diffusing:
            return self._approximate(verdict, self._diffusing)
        current = Round(verdict, self._relations, self._settings, suspect)
        if suspect and law:
            current.decide(try_law(current.search, verdict, suspect, law, parameters), force, supplied=True)
        elif suspect or verdict.falsified:
            offered = [] if suspect else self._offered
            current.automatic(lambda: offered_models(self.fit.core, offered, self._settings.seed, self._notes))
        iteration = self._take(current)
        if current.misled and not current.outcome and (ode := self._as_ode()):
            return self._approximate(ode, self.fit.core)
        return iteration

    def _as_ode(self) -> Verdict | None:
        settings = self._settings
        settings.progress("the likelihood and pure simulation disagree: fitting the model as an ODE")
        # Estimates made with much diffusion can be a worse start for an ODE than the user's own.
        model, fits = to_ode(self.fit.core.model), []
        own = self._model.parameters["start"].dropna()
        for start in (model, model.with_starts(own[own.index.isin(model.parameters.index)].to_dict())):
            with contextlib.suppress(NumericalError):
                fits.append(fit(start, self._runs, robust=self._robust, seed=settings.seed).core)
        best = max(fits, key=lambda ode: ode.loglik, default=None)
        return falsify(best, settings.holdout, settings.criteria) if best else None

    def _approximate(self, verdict: Verdict, diffusing: Fitted) -> Iteration:
        current = Approximation(verdict, diffusing, self._relations, self._settings)
        if verdict.falsified:
            current.automatic()
        return self._take(current)

    def _take(self, current: Round | Approximation) -> Iteration:
        """Record the round, and go on from what it accepted."""
        self._iterations.append(current.record())
        if outcome := current.outcome:
            self._verdict, self._relations, chosen = outcome.verdict, outcome.final.relations, outcome.chosen
            self._diffusing = outcome.diffusing
            if chosen.name == "offered model":
                self._others, self._offered = {}, [model for model in self._offered if model.name != chosen.expression]
            if chosen.term is None:
                self._others[chosen.name, chosen.target] = chosen
        return self._iterations[-1]

    def run(self) -> CycleResult:
        """Go round until the model is unfalsified, nothing helps, or `max_rounds` changes have been made."""
        while self.diagnose().falsified:
            if sum(iteration.chosen is not None for iteration in self._iterations) >= self._max_rounds:
                return self._result("round limit")
            self._settings.progress(f"round {len(self._iterations) + 1}: the model is falsified")
            if self.step().chosen is None:
                return self._result("nothing helps")
        return self._result("unfalsified")

    def result(self) -> CycleResult:
        """The account so far."""
        return self._result("by the user" if self.diagnose().falsified else "unfalsified")

    def _result(self, stopped: str) -> CycleResult:
        verdict, iterations, notes = self.diagnose(), list(self._iterations), list(self._notes)
        if not iterations or iterations[-1].verdict is not verdict:
            iterations.append(Iteration(verdict))
        final, changes = self.fit.core, self._changes()
        if changes:
            self._settings.progress("dropping what is no longer needed")
            final, dropped = prune(verdict, iterations[0].fit.core)
            final = recording_support(final, {change.target: change.support for change in changes})
            notes += [*dropped, "The standard errors take the chosen form as given; they do not allow for the search."]
            if self._settings.holdout:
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
        return CycleResult(Fit(final), tuple(iterations), changes, stopped, validation, tuple(dict.fromkeys(notes)))

    def _changes(self) -> tuple[Change, ...]:
        """One for each target. A law within a law is written out in the outer one."""
        model, path = self.fit.core.model, Trajectory.of(self.fit.core)
        define = model.equations.define
        laws = {name: relation.title for name, relation in self._relations.items()}
        laws = {name: other.name for (_, name), other in self._others.items() if other.name == "supplied law"} | laws
        inner = {
            name for relation in self._relations.values() for term in relation.terms for name in term.names.values()
        }
        changes = [
            Change(other.target, other.expression, other.variables, other.name, {})
            for other in self._others.values()
            if other.name != "supplied law" and set(other.variables) <= set(model.states)
        ]
        written: dict[str, str] = {}
        for name in (name for name in define if name in laws):
            text, variables = define[name].substitute(written), variables_of(model, name)
            if name in inner:
                written[name] = text
            else:
                parts = [f"{part} {laws[part]}" for part in written if part in model.equations.reach([define[name]])]
                changes.append(
                    Change(name, text, variables, ", with ".join([laws[name], *parts]), support(path, variables))
                )
        return tuple(changes)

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
