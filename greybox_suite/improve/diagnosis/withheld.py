"""How well a model predicts data that its fit has not seen.

Of several runs, each is withheld in turn, and predicted from its inputs and first row. Of one record, the end is
withheld; of a static model's one table, each row in turn. Held-out runs take the place of all that.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import special

from greybox_suite._cached import cached_property
from greybox_suite._crew import shared
from greybox_suite._parallel import each, with_threads
from greybox_suite.estimate.estimation.fitted import Fitted
from greybox_suite.estimate.estimation.fitting import refit
from greybox_suite.estimate.prediction.bands import prediction_intervals
from greybox_suite.estimate.prediction.typical import first_row_only, typical_outputs
from greybox_suite.estimate.uncertainty.methods import conventional
from greybox_suite.read.data.runs import Run, load_runs

HELD_OUT, RUNS, END, ROWS = "held-out runs", "runs", "end", "rows"

_FOLDS = 4
_FEWEST_CONDITIONS = 3  # without one of them, the others must still show a slope
_FEWEST_VALUES = 4  # that are withheld
_SPARE_VALUES = 2  # that a fit must keep, beyond one for each parameter
_BLOCKS = 8  # the fewest stretches between which an error's own scatter is measured
_OF_ONE_MISS = math.pi / 2 - 1  # the relative variance of the size of one normal miss
_ITERATIONS = 40


@dataclass(frozen=True, eq=False)
class Forecast:
    """Of one run: by the `fit` that has not seen the values of `withheld`, and from what `shown` has of the run."""

    fit: Fitted
    shown: Run
    withheld: Run
    mean: np.ndarray

    @cached_property
    def limits(self) -> tuple[np.ndarray, np.ndarray]:
        """Of the 95% band for a new measurement, by row and output."""
        return shared(_limits, self.fit, self.shown)


def _limits(fit: Fitted, shown: Run) -> tuple[np.ndarray, np.ndarray]:
    table = prediction_intervals(fit.information, conventional(fit.information), [shown], 0.95, roughly=True)
    limits = np.full((2, *shown.outputs.shape), np.nan)
    for limit, prefix in zip(limits, ("new_lower_", "new_upper_"), strict=True):
        limit[shown.rows > 0] = table[[prefix + output for output in fit.model.outputs]]
    return limits[0], limits[1]


@dataclass(frozen=True, eq=False)
class Withheld:
    """One model's forecasts of all the withheld values. `how` says which those are."""

    how: str
    outputs: tuple[str, ...]
    forecasts: tuple[Forecast, ...]

    @cached_property
    def misses(self) -> np.ndarray:
        """The size of each, by row and output; NaN where no value was withheld."""
        parts = []
        for forecast in self.forecasts:
            sizes = np.nan_to_num(np.abs(forecast.withheld.misses(forecast.mean)), nan=np.inf, posinf=np.inf)
            parts.append(np.where(forecast.withheld.present, sizes, np.nan))
        return np.concatenate(parts)

    @cached_property
    def errors(self) -> dict[str, float]:
        """The mean absolute error of each output that has withheld values."""
        columns = zip(self.outputs, self.misses.T, strict=True)
        return {output: float(np.nanmean(misses)) for output, misses in columns if not np.isnan(misses).all()}

    @cached_property
    def in_half_widths(self) -> np.ndarray:
        """Each miss over the distance from the prediction to the limit of its 95% band on that side."""
        widths = []
        for forecast in self.forecasts:
            lower, upper = forecast.limits
            widths.append(np.abs(np.where(forecast.withheld.outputs > forecast.mean, upper, lower) - forecast.mean))
        with np.errstate(all="ignore"):
            return np.where(self.misses == 0, 0, self.misses / np.concatenate(widths))

    def n_independent(self, output: str) -> float:
        """How many independent values an output's misses are worth, since neighbouring ones go together."""
        column = self.outputs.index(output)
        series = [f.withheld.misses(f.mean)[f.withheld.present[:, column], column] for f in self.forecasts]
        with np.errstate(over="ignore", invalid="ignore"):  # a forecast may have blown up
            squares = sum(float(misses @ misses) for misses in series)
            products = sum(float(misses[1:] @ misses[:-1]) for misses in series)
        correlation = max(products / squares, 0) if 0 < squares < math.inf else 0
        return sum(map(len, series)) * (1 - correlation) / (1 + correlation)

    def covered(self, factors: Mapping[str, float]) -> dict[str, float]:
        """By output, the share of the values inside a band that is wider by these factors.

        A forecast has no band where it rests on a parameter that only the withheld data determines. Such a value says
        nothing about the band, and does not count; an output that has no other gets NaN.
        """
        found = {}
        for output, sizes, is_judged in zip(self.outputs, self.in_half_widths.T, self._is_judged.T, strict=True):
            if output in self.errors:
                is_inside = sizes[is_judged] <= factors.get(output, 1)
                found[output] = float(np.mean(is_inside)) if len(is_inside) else math.nan
        return found

    @cached_property
    def _is_judged(self) -> np.ndarray:
        """The values whose forecast has a band, or has blown up."""
        has_band = np.concatenate([~np.isnan(forecast.limits[0]) for forecast in self.forecasts])
        return np.asarray(~np.isnan(self.misses) & (has_band | np.isinf(self.misses)))

    @property
    def share_covered(self) -> float:
        """The share of all those values inside the fit's own band."""
        return float(np.mean(self.in_half_widths[self._is_judged] <= 1)) if self._is_judged.any() else math.nan

    @property
    def p_covered(self) -> float:
        """The chance that a right 95% band holds so few: binomial, in the number of independent misses."""
        count = sum(self.n_independent(output) for output in self.errors)
        count *= self._is_judged.sum() / np.sum(~np.isnan(self.misses))
        outside = (1 - self.share_covered) * count
        return float(special.betainc(outside, count - outside + 1, 0.05)) if outside > 0 else 1.0

    @property
    def lacks_data(self) -> bool:
        """Whether a fit to one of two runs blows up in the other. Each may be there for what the other lacks."""
        return self.how == RUNS and len(self.forecasts) == 2 and math.inf in self.errors.values()

    @property
    def log_error(self) -> float:
        """The mean logarithm of the errors: a measure in no output's units."""
        return float(np.mean(np.log(np.array(list(self.errors.values())) + 1e-300)))

    def advantage_over(self, other: "Withheld") -> tuple[float, float]:
        """By how much the `log_error` is lower than the other's, and the standard error of that.

        Neighbouring misses go together, so the error is taken from the scatter between runs, or between stretches.
        """
        advantage = other.log_error - self.log_error
        if not math.isfinite(advantage):
            return (0.0 if math.isnan(advantage) else advantage), 0.0
        shares = np.nansum(other.shares - self.shares, axis=1)
        run_of_row = np.repeat(np.arange(len(self.forecasts)), [len(forecast.mean) for forecast in self.forecasts])
        used = ~np.isnan(self.misses).all(axis=1)
        if self.how in (RUNS, HELD_OUT) and len(self.forecasts) >= _BLOCKS:
            blocks = np.bincount(run_of_row, shares)
        else:
            blocks = np.array([block.sum() for block in np.array_split(shares[used], min(_BLOCKS, used.sum()))])
        scatter = len(blocks) * blocks.var(ddof=1) if len(blocks) > 1 else math.inf
        return advantage, math.sqrt(max(scatter, self._variance_of_few_misses(other)))

    def _variance_of_few_misses(self, other: "Withheld") -> float:
        """Of the advantage. One smooth miss is one draw, however many rows it covers and however evenly."""
        variance = 0.0
        for column, output in enumerate(self.outputs):
            if output in self.errors:
                apart = np.nanmean(np.abs(self.misses[:, column] - other.misses[:, column]))
                unlike = apart / (max(self.errors[output], other.errors[output]) + 1e-300)
                fewest = min(self.n_independent(output), other.n_independent(output))
                if self.how == RUNS:  # the noise of a run's first row moves its whole forecast
                    fewest = min(fewest, len(self.forecasts))
                variance += _OF_ONE_MISS * unlike**2 / max(fewest, 1)
        return variance / len(self.errors) ** 2

    @property
    def shares(self) -> np.ndarray:
        """Each miss's share in `log_error`, to first order."""
        return np.asarray(self.misses / (np.nansum(self.misses, axis=0) + 1e-300) / len(self.errors))


def way_to_withhold(fit: Fitted, holdout: Sequence[Run] | None) -> str | None:
    """What can be withheld from the data of this fit; None if there is too little."""
    if holdout:
        return HELD_OUT
    for how in (RUNS, END if fit.model.states or fit.model.equations.uses_time else ROWS):
        if how == RUNS and len(fit.runs) < 2:
            continue
        folds = [_split(fit.runs, how, number, bool(fit.model.states)) for number in range(_n_folds(fit.runs, how))]
        withheld = sum(run.present.sum() for _, pairs in folds for _, run in pairs)
        needed = np.sum(fit.problem.physical & ~fit.problem.per_run) + _SPARE_VALUES
        if withheld >= _FEWEST_VALUES and all(sum(run.present.sum() for run in kept) >= needed for kept, _ in folds):
            return how
    return None


def predict_withheld(fit: Fitted, how: str, holdout: Sequence[Run] | None) -> Withheld:
    """Fit the model again without each part of the data, and predict that part."""
    model = fit.model
    if how == HELD_OUT:
        runs = load_runs(model.equations, holdout or ())
        forecasts = [_forecast(fit, *_as_new(run, bool(model.states)), is_new=True) for run in runs]
    else:
        with with_threads(fit.likelihood.suits_threads):
            folds = each(partial(_fold, fit, how), range(_n_folds(fit.runs, how)))
        forecasts = [forecast for fold in folds for forecast in fold]
    if how == RUNS:
        labels = {run.label: position for position, run in enumerate(fit.runs)}
        forecasts.sort(key=lambda forecast: labels[forecast.shown.label])
    return Withheld(how, model.outputs, tuple(forecasts))


def _n_folds(runs: Sequence[Run], how: str) -> int:
    return {RUNS: min(max(_groups(runs)) + 1, _FOLDS), END: 1, ROWS: _FOLDS}[how]


def _groups(runs: Sequence[Run]) -> list[int]:
    """For each run, the number of the group with which it is withheld.

    Replicates of one condition go together. Otherwise a curve through the conditions is tested only where it was
    fitted, and passes however wildly it swings between them.
    """
    is_constant = np.all([(run.inputs == run.inputs[0]).all(axis=0) for run in runs], axis=0)
    conditions = [tuple(run.inputs[0, is_constant]) for run in runs]
    numbers = {condition: number for number, condition in enumerate(dict.fromkeys(conditions))}
    if len(numbers) < _FEWEST_CONDITIONS:
        return list(range(len(runs)))
    return [numbers[condition] for condition in conditions]


def _fold(fit: Fitted, how: str, number: int) -> list[Forecast]:
    kept, pairs = _split(fit.runs, how, number, bool(fit.model.states))
    # The saved start of a single run has no label, so those of the kept runs are handed on by name.
    starts = {name: fit.estimates.get(f"{name}[{kept[0].label}]") for name in fit.model.equations.parameters}
    known = {name: value for name, value in starts.items() if value is not None and len(kept) == 1}
    blind = refit(fit, starts=[known], runs=kept, iterations=_ITERATIONS)
    return [_forecast(blind, shown, withheld, is_new=how == RUNS) for shown, withheld in pairs]


def _forecast(fit: Fitted, shown: Run, withheld: Run, is_new: bool) -> Forecast:
    return Forecast(fit, shown, withheld, typical_outputs(fit.model, shown, is_new))


def _split(runs: Sequence[Run], how: str, number: int, has_states: bool) -> tuple[list[Run], list[tuple[Run, Run]]]:
    """The runs to fit; and for each run to predict, what is shown of it and what is withheld."""
    if how == RUNS:
        count = _n_folds(runs, how)
        folds = list(zip(runs, np.array(_groups(runs)) % count, strict=True))
        kept = [run for run, fold in folds if fold != number]
        return kept, [_as_new(run, has_states) for run, fold in folds if fold == number]
    pairs = []
    for run in runs:
        measured = np.cumsum(run.present.any(axis=1))
        hidden = measured > math.ceil(2 * measured[-1] / 3) if how == END else measured % _FOLDS == number
        pairs.append((_only(run, ~hidden), _only(run, hidden)))
    return [shown for shown, _ in pairs], pairs


def _as_new(run: Run, has_states: bool) -> tuple[Run, Run]:
    if not has_states:
        return run.unmeasured(), run
    return first_row_only(run), _only(run, np.arange(len(run.time)) > 0)


def _only(run: Run, rows: np.ndarray) -> Run:
    """With the measurements of these rows alone."""
    return replace(run, outputs=np.where(rows[:, None], run.outputs, np.nan), sides=run.sides * rows[:, None])
