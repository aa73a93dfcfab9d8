"""The relation p = A c + b as a linear map onto a subject's parameters, and its damped least-squares fit."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from greybox_suite._cached import cached_property
from greybox_suite.compute.objective.blocks import SPARSE_FROM, Matrix, dense
from greybox_suite.compute.objective.by_run import ByRun
from greybox_suite.compute.objective.likelihood import Innovated
from greybox_suite.compute.objective.linearised import Linearised, linearise
from greybox_suite.compute.objective.quadratic import Quadratic
from greybox_suite.errors import NumericalError
from greybox_suite.estimate.optimiser.descent import Bounds, minimise

from .conditions import CONSTANT, Term
from .function import require_names
from .slopes import CUTOFF, Slopes
from .subjects import Subject

Entry = tuple[str, str]  # a parameter and a term; "" for a parameter outside the relation
Entries = Mapping[str, Mapping[str, float]]


@dataclass(frozen=True)
class _Mapped:
    """A subject's objective in the coefficients, with the priors and a ridge on them."""

    inner: Innovated
    design: "Design"
    ridge: np.ndarray

    def value(self, a: np.ndarray) -> float:
        return self.inner.value(self.design.parameters(a)) + self._penalty(a)

    def quadratic(self, a: np.ndarray) -> Quadratic:
        at, matrix = self.inner.quadratic(self.design.parameters(a)), self.design.matrix
        prior = self.design.prior(a)
        gradient = at.gradient @ matrix + self.ridge * a + prior.residuals @ prior.jacobian
        information = matrix.T @ at.information @ matrix
        if sparse.issparse(information):
            rows = sparse.csr_array(prior.jacobian)
            information = (information + sparse.diags_array(self.ridge) + rows.T @ rows).tocsr()
        else:
            information = information + np.diag(self.ridge) + prior.jacobian.T @ prior.jacobian
        return Quadratic(at.value + self._penalty(a), gradient, information)

    def _penalty(self, a: np.ndarray) -> float:
        return float(self.ridge @ a**2 + np.sum(self.design.prior(a).residuals ** 2)) / 2

    @property
    def has_cheap_slopes(self) -> bool:
        return self.inner.has_cheap_slopes

    def adapted(self, a: np.ndarray, value: float | None = None) -> "_Mapped":
        return replace(self, inner=self.inner.adapted(self.design.parameters(a)))


class Design:
    """The coefficients `a` are the entries of A, then the subject's other parameters."""

    def __init__(
        self, subject: Subject, terms: Sequence[Term], fixed: Entries, offsets: Mapping[str, np.ndarray]
    ) -> None:
        self.subject, self.terms, self._fixed, self._offsets = subject, list(terms), fixed, offsets
        size = len(subject.given)
        self.entries: list[Entry] = []
        self.offset, columns, self._places = np.zeros(size), [], []
        for name, where in subject.related.items():
            self.offset[where] = offsets.get(name, 0)
            for term in terms if name in subject.varied else terms[:1]:
                self.entries.append((name, term.name))
                columns.append(np.bincount(where.ravel(), term.values.ravel(), size))
                self._places.append(where.flat[0])
        self._rest = np.flatnonzero(~np.any(columns, axis=0) if columns else np.ones(size))
        self.entries += [(subject.names[place], "") for place in self._rest]
        self._places += list(self._rest)
        parts = [sparse.csc_array(np.reshape(columns, (-1, size)).T), sparse.eye_array(size).tocsc()[:, self._rest]]
        matrix = sparse.hstack(parts, "csr")
        self.matrix: Matrix = matrix if len(self._rest) >= SPARSE_FROM else matrix.toarray()
        kinds = np.array([term for _, term in self.entries])
        self.in_relation, self.constant = kinds != "", kinds == CONSTANT
        self.spreads = subject.spreads[self._places]
        # The factor that carries a run's variation is held at 1. Counted as free, it would add to the rank.
        lower, upper = subject.bounds.lower[self._places], subject.bounds.upper[self._places]
        self.held = self.overridden(np.where((lower == upper) & ~self.in_relation, lower, np.nan), fixed, "fixed")
        self.available = np.isnan(self.held)

    def subset(self, positions: Sequence[int]) -> "Design":
        terms = [replace(term, values=term.values[list(positions)]) for term in self.terms]
        offsets = {name: values[list(positions)] for name, values in self._offsets.items()}
        return Design(self.subject.subset(positions), terms, self._fixed, offsets)

    def overridden(self, a: np.ndarray, entries: Entries, option: str) -> np.ndarray:
        a = a.copy()
        require_names(entries, self.subject.related, option)
        for name, values in entries.items():
            require_names(values, [term for parameter, term in self.entries if parameter == name], f"{option}, {name}")
            for term, value in values.items():
                a[self.entries.index((name, term))] = value
        return a

    def parameters(self, a: np.ndarray) -> np.ndarray:
        return np.asarray(self.matrix @ a + self.offset)

    def slopes(self, by_value: np.ndarray, index: np.ndarray, runs: ByRun) -> Slopes:
        """From the slopes in each run's parameters, which lie in x at its row of `index`."""
        entry = np.full(len(self.offset), -1)
        entry[self._rest] = np.flatnonzero(~self.in_relation)
        is_own = (entry[index] >= 0).all(axis=0) & (np.diff(np.sort(index, axis=0), axis=0) > 0).all(axis=0)
        own_at = entry[index[:, is_own & (len(index) > 1)]]
        shared_at = np.setdiff1d(np.arange(len(self.entries)), own_at)
        matrix = dense(self.matrix[:, shared_at])
        shared = np.zeros((len(by_value), len(shared_at)))
        for column, places in zip(by_value.T, index.T, strict=True):
            shared += column[:, None] * matrix[places[runs.owners]]
        return Slopes(runs, by_value[:, is_own & (len(index) > 1)], own_at, shared, shared_at)

    @np.errstate(all="ignore")
    def slopes_at(self, objective: Innovated, a: np.ndarray) -> Slopes:
        return self.slopes(objective.regression(self.parameters(a))[1], objective.index, objective.runs)

    def prior(self, a: np.ndarray) -> Linearised:
        """The related parameters' priors, as further residuals. Each is on the parameter's mean over the runs."""
        subject, x = self.subject, self.parameters(a)
        residuals, jacobian = np.empty(len(subject.priors)), np.empty((len(subject.priors), len(a)))
        for row, (name, (mean, sd)) in enumerate(subject.priors.items()):
            where = subject.related[name]
            residuals[row], jacobian[row] = (
                (x[where].mean() - mean) / sd,
                self.matrix[where].sum(axis=0) / len(where) / sd,
            )
        return Linearised(residuals, jacobian)

    def coefficients(self, x: np.ndarray) -> np.ndarray:
        """The coefficients that give x on average, with A at zero but for its constant column."""
        plain = self.constant | ~self.in_relation
        a = np.where(plain, x @ self.matrix / np.where(plain, self.matrix.sum(axis=0), 1), 0)
        return np.where(self.available, a, self.held)

    def carried_over(self, other: "Estimate") -> np.ndarray:
        """Another design's estimates, for the entries that this one shares with it."""
        known = dict(zip(other.design.entries, other.a, strict=True))
        values = self.coefficients(self.subject.given)
        return np.array([known.get(entry, value) for entry, value in zip(self.entries, values, strict=True)])

    def bounds(self, a: np.ndarray, free: np.ndarray) -> Bounds:
        """A parameter keeps its bounds for as long as it does not depend on a condition."""
        varying = {
            name
            for (name, _), on in zip(self.entries, self.in_relation & ~self.constant & (free | (a != 0)), strict=True)
            if on
        }
        unbounded = np.array([name in varying or name in self._offsets for name, _ in self.entries]) | (
            self.in_relation & ~self.constant
        )
        given_bounds = self.subject.bounds
        lower, upper = (
            np.where(unbounded, -np.inf, given_bounds.lower[self._places]),
            np.where(unbounded, np.inf, given_bounds.upper[self._places]),
        )
        return Bounds(lower, upper, given_bounds.unlimited[self._places]).holding(~free, a)

    @property
    def keeps_sign(self) -> np.ndarray:
        """The constants of parameters whose bounds or priors say that they are not zero."""
        given_bounds, believed = (
            self.subject.bounds,
            np.array([name in self.subject.priors for name, _ in self.entries]),
        )
        return self.constant & (
            (given_bounds.lower[self._places] >= 0) | (given_bounds.upper[self._places] <= 0) | believed
        )

    def quadratic(self, objective: Innovated, a: np.ndarray) -> Quadratic:
        return _Mapped(objective, self, np.zeros(len(a))).quadratic(a)

    def solve(
        self,
        a: np.ndarray,
        free: np.ndarray,
        near: "Estimate | None" = None,
        ridge: np.ndarray | None = None,
        quick: bool = False,
    ) -> "Estimate":
        """Whiten's iteration from `a`: linearise, regress with damping, and go round again.

        A `quick` one is only good enough to judge a move.
        """
        bounds = self.bounds(a, free)
        a = np.clip(a, bounds.lower, bounds.upper)
        x = self.parameters(a)
        objective: Innovated | None = near.objective.adapted(x) if near else self.subject.objective(x)
        while objective:
            mapped = _Mapped(objective, self, np.zeros(len(a)) if ridge is None else ridge)
            end = minimise(mapped, a, bounds, *((5e-3, 12) if quick else (1e-8, 300)))
            a, objective = end.x, self.subject.finer(end.objective.inner, self.parameters(end.x))
        inside = (a > bounds.lower) & (a < bounds.upper)
        return Estimate(self, a, free, inside, end.objective.inner, end.at, end.converged)

    def best(self, starts: Sequence[np.ndarray], free: np.ndarray, ridge: np.ndarray | None = None) -> "Estimate":
        ends, failures = [], []
        for a in {start.tobytes(): start for start in starts}.values():
            try:
                ends.append(self.solve(a, free, ridge=ridge))
            except NumericalError as error:
                failures.append(error)
        if not ends:
            raise failures[0]
        return min(ends, key=lambda end: end.at.value)


@dataclass(frozen=True, eq=False)
class Estimate:
    """A fit of the `free` coefficients, of which those `inside` are not on a bound."""

    design: Design
    a: np.ndarray
    free: np.ndarray
    inside: np.ndarray
    objective: Innovated
    at: Quadratic
    converged: bool

    @property
    def x(self) -> np.ndarray:
        return self.design.parameters(self.a)

    @cached_property
    def in_parameters(self) -> Linearised:
        return linearise(self.objective, self.x)

    @cached_property
    def jacobian(self) -> np.ndarray:
        """Of the standardised residuals, in the coefficients."""
        return np.asarray(self.in_parameters.jacobian @ self.design.matrix)

    @cached_property
    def slopes(self) -> Slopes:
        """The same, kept by run."""
        return self.design.slopes_at(self.objective, self.a)

    @property
    def n_values(self) -> int:
        return sum(self.design.subject.sizes)

    @cached_property
    def raw_residuals(self) -> np.ndarray:
        """From the typical values, as a run's own would take up whatever the conditions could explain."""
        misses = self.objective.filtered(self.x[self.objective.index]).value
        return np.where(self.design.subject.sides * misses < 0, 0, misses)

    @cached_property
    def standardised(self) -> np.ndarray:
        return self.design.subject.standardised(self.objective, self.x)

    @property
    def rms(self) -> float:
        return self.design.subject.rms(self.raw_residuals, self.design.subject.kinds)

    def rank(self, among: np.ndarray) -> int:
        """Small singular values are dropped: they are combinations that the data does not determine."""
        return self.slopes.rank(among & ~self.design.spreads)

    @cached_property
    def df(self) -> int:
        return self.n_values - self.rank(self.free)

    @property
    def se(self) -> np.ndarray:
        """NaN for a coefficient that is held, on a bound, not determined, or a single run's own."""
        among = self.inside & ~self.design.spreads
        slopes, is_shared = self.slopes, among[self.slopes.shared_at]
        prior = self.design.prior(self.a).jacobian[:, slopes.shared_at[is_shared]]
        lengths = np.linalg.norm(np.vstack([slopes.shared[:, is_shared], prior]), axis=0) + 1e-150
        _, sizes, right = np.linalg.svd(np.vstack([slopes.left(among), prior]) / lengths, full_matrices=False)
        right, sizes = right[sizes > CUTOFF], sizes[sizes > CUTOFF]
        se = np.full(len(self.a), np.nan)
        errors = np.linalg.norm(right / sizes[:, None], axis=0) / lengths * np.sqrt(self.n_values / max(self.df, 1))
        se[slopes.shared_at[is_shared]] = np.where(np.sum(right**2, axis=0) > 1 - 1e-6, errors, np.nan)
        return se

    def cautions(self) -> list[str]:
        subject, x = self.design.subject, self.x
        found = (
            []
            if self.converged
            else ["The iteration did not converge. Do not quote these estimates; try another start."]
        )
        for name, where in subject.related.items():
            outside = (
                ((x < subject.bounds.lower) | (x > subject.bounds.upper))[where].reshape(len(where), -1).any(axis=1)
            )
            if outside.any():
                found.append(
                    f'The relation takes {name} outside its bounds in run "{subject.labels[int(np.argmax(outside))]}".'
                )
        bounded = self.free & ~self.inside & self.design.in_relation
        found += [f"{name} is on its bound." for (name, _), on in zip(self.design.entries, bounded, strict=True) if on]
        return found
