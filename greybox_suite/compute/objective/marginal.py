"""The marginal likelihood of runs that differ, by FOCE with interaction.

That is Laplace's approximation around each run's mode, with Fisher's information as the curvature. It is exact where
the effects enter a linear Gaussian model. With H that information and Ω the effects' covariance, a run's value is

    deviance + b'Ω⁻¹b/2 + log det(I + ΩH)/2    at the mode b.

No formula here inverts Ω, so a spread may be zero.
"""

from dataclasses import dataclass, replace

import numpy as np

from greybox_suite.compute.engine.innovations import Innovations
from greybox_suite.compute.engine.problem import Problem

from .by_run import ByRun, Shares
from .modes import Anchor, Filtered, Modes, find_modes, if_positive, solved, times

_NUDGE = 1e-5  # of an effect's standard error, for differences of exact slopes
_SLIGHT = 0.1  # in log-likelihood: more than the last hundredth of a standard error to a mode can change the volume


@dataclass(frozen=True, eq=False)
class Posterior:
    """By run: its own parameters; its effects with their covariance; and the former's slopes in the typical ones."""

    thetas: np.ndarray
    effects: np.ndarray
    covariance: np.ndarray
    slopes: np.ndarray


def _remaining(root: np.ndarray, information: np.ndarray) -> np.ndarray:
    """(Ω⁻¹ + H)⁻¹: the covariance that the effects keep once the data is seen."""
    return np.asarray(root @ solved(np.eye(root.shape[-1]) + root.mT @ information @ root, root.mT))


class Marginal:
    """Its methods take the typical parameters, with a row for each run. It remembers the best modes so far."""

    def __init__(
        self, filtered: Filtered, runs: ByRun, problem: Problem, anchor: Anchor | None, closeness: float
    ) -> None:
        self.filtered, self.runs, self.population, self.anchor = filtered, runs, problem.population, anchor
        self._labels, self._closeness = [run.label for run in problem.runs], closeness
        self._last: tuple[np.ndarray, Modes] | None = None
        self._optimum: np.ndarray | None = None
        self._at_the_optimum: Modes | None = None

    def settle_at(self, optimum: np.ndarray) -> None:
        """From now on the modes there stay as they are, so that a fit says the same whatever was asked of it before."""
        is_last = self._last is not None and np.array_equal(self._last[0], optimum)
        self._optimum, self._at_the_optimum = optimum, self._last[1] if self._last and is_last else None

    def _is_the_optimum(self, typical: np.ndarray) -> bool:
        return self._optimum is not None and np.array_equal(self._optimum, typical)

    @np.errstate(all="ignore")
    def modes(self, typical: np.ndarray, with_all_slopes: bool = False) -> Modes:
        known = self.filtered, self.runs, self.population, typical, self.anchor, self._labels, self._closeness
        if self._last is None or not np.array_equal(self._last[0], typical):
            if self._is_the_optimum(typical):
                self._at_the_optimum = self._at_the_optimum or find_modes(*known)
                self._last = typical, self._at_the_optimum
            else:
                self._last = typical, find_modes(*known, with_all_slopes)
        return self._last[1]

    @np.errstate(all="ignore")
    def _modes_with_slopes(self, typical: np.ndarray) -> tuple[Modes, Innovations]:
        modes = self.modes(typical, with_all_slopes=True)
        found = modes.found or self.filtered(modes.thetas, True)
        self._last = typical, replace(modes, found=found)
        return modes, found

    def handed_on(self) -> Anchor | None:
        """For the same runs on other steps, where its value no longer counts."""
        if self.anchor:
            return replace(self.anchor, value=np.inf)
        if self._last is None or not np.isfinite((modes := self._last[1]).value).all():
            return None
        varying, coordinates = self.population.positions, self.population.coordinates(modes.thetas)
        curvature = np.zeros((len(coordinates), len(varying), coordinates.shape[1]))
        curvature[..., varying] = modes.information
        gradient = self._slopes(self._modes_with_slopes(self._last[0])[1], modes.thetas)[0][:, varying]
        return Anchor(np.inf, coordinates, gradient, curvature, 0 * modes.information, 0 * gradient)

    def _values(self, modes: Modes, tilt: np.ndarray | float) -> np.ndarray:
        root = modes.root
        volume = np.linalg.slogdet(np.eye(root.shape[-1]) + root.mT @ modes.information @ root)[1] / 2
        # Far from any optimum the tilt can be mere rounding, and a descent would follow it to a boundless likelihood.
        on_the_way = np.sum(tilt * times(root, modes.step), axis=1)
        return np.asarray(modes.value + volume + np.where(np.abs(on_the_way) > _SLIGHT, 0, on_the_way))

    def values(self, typical: np.ndarray) -> np.ndarray:
        return self._values(self.modes(typical), self.anchor.tilt if self.anchor else 0.0)

    def _slopes(self, found: Innovations, thetas: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """In coordinates: each run's gradient, and the slopes of each value's mean and measures of spread."""
        scales = self.population.scales(thetas)
        measures = np.concatenate([found.value_slopes[:, None], found.spread_slopes], axis=1)
        return self.runs.sums(found.scores) * scales, measures * scales[self.runs.owners, None]

    def shares(self, typical: np.ndarray) -> Shares:
        """The gradient is that of the value itself: it allows for the log-determinant, and for the modes moving."""
        (modes, found), population, runs = self._modes_with_slopes(typical), self.population, self.runs
        varying, root, owners = population.positions, modes.root, runs.owners
        if not np.isfinite(modes.value).all():
            return Shares(
                modes.value, np.full(typical.shape, np.nan), np.full((*typical.shape, typical.shape[1]), np.nan)
            )
        gradient, measures = self._slopes(found, modes.thetas)
        on_mean = np.column_stack([found.variance, -found.variance_slopes]) / found.variance[:, None] ** 2
        weights = np.concatenate([on_mean[:, None], found.spread_weights], axis=1)
        weights, weight_slopes = weights[..., 0], weights[..., 1:] * population.scales(modes.thetas)[owners, None]
        remaining = _remaining(root, modes.information)
        spread_out = measures[..., varying] @ remaining[owners]

        # Second derivatives are symmetric, so one nudge of each effect gives them in all the parameters.
        tilts = np.einsum("vm,vmp->vp", np.sum(spread_out * measures[..., varying], axis=2) / 2, weight_slopes)
        curvature = np.zeros((len(typical), len(varying), typical.shape[1]))
        for k, nudge in enumerate(_NUDGE * np.sqrt(np.einsum("rkk->kr", remaining))):
            if nudge.any():
                thetas = population.shifted(modes.thetas, np.outer(nudge, np.eye(len(varying))[k]))
                moved, size = self._slopes(self.filtered(thetas, True), thetas), np.where(nudge > 0, nudge, np.inf)
                curvature[:, k] = (moved[0] - gradient) / size[:, None]
                tilts += np.einsum("vm,vmp->vp", weights * spread_out[..., k] / size[owners, None], moved[1] - measures)
        tilt, expected = runs.sums(tilts), modes.information
        true = (curvature[..., varying] + curvature[..., varying].mT) / 2
        identity = np.eye(len(varying))
        steady = if_positive(identity + root.mT @ true @ root, identity + root.mT @ expected @ root)
        value = self._values(modes, tilt[:, varying])
        if self.anchor is None or (value.sum() < self.anchor.value - 1e-6 and not self._is_the_optimum(typical)):
            coordinates = population.coordinates(modes.thetas)
            self.anchor = Anchor(
                value.sum(), coordinates, gradient[:, varying], curvature, true - expected, tilt[:, varying]
            )

        gradient = gradient + times(curvature.mT, times(root, modes.step))
        drift = times(root @ solved(steady, root.mT), tilt[:, varying])
        tilt, pull = tilt - times(curvature.mT, drift), -gradient[:, varying]
        if modes.stalled.any():  # at a corner the deviance has no slope, but the effects' own density has
            pull = np.where(modes.stalled[:, None], times(np.linalg.pinv(root.mT), modes.shocks), pull)
            gradient[:, varying] = -pull
        between = expected - expected @ remaining @ expected
        in_covariance = between / 2 + (tilt[:, varying] - pull / 2)[..., None] * pull[:, None]
        covariance_slopes, gradient = population.covariance_slopes(typical), gradient + tilt
        gradient[:, population.described_by] += np.einsum("rab,rhab->rh", in_covariance, covariance_slopes)
        information = self._information(modes, measures * np.sqrt(weights)[..., None], remaining, covariance_slopes)
        scales = population.scales(typical)
        return Shares(value, gradient / scales, information / scales[:, None] / scales[..., None])

    def _information(self, modes: Modes, rows: np.ndarray, remaining: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        """Fisher's, of the model that is linear in the effects: that of its mean, plus that of its covariance."""
        varying, runs, described = self.population.positions, self.runs, self.population.described_by
        size, count, mean, spread = len(remaining), len(varying), rows[:, 0], rows[:, 1:]
        whole = runs.products(mean)
        result = (
            whole - whole[..., varying] @ _remaining(modes.root, whole[:, varying][..., varying]) @ whole[:, varying]
        )
        pairs = mean[:, varying, None] * mean[:, None, varying]
        leverage = np.sum(pairs * remaining[runs.owners], axis=(1, 2))
        result += runs.products(spread * (1 - 2 * leverage)[:, None, None], spread)
        kept = np.eye(count) - remaining @ modes.information
        for measure in range(spread.shape[1]):
            weighted = runs.products(spread[:, measure], pairs.reshape(len(pairs), -1)).reshape(size, -1, count, count)
            result += np.einsum("rjab,rkba->rjk", *[remaining[:, None] @ weighted] * 2)
            if not measure:
                cross = np.einsum("rjab,rhab->rjh", weighted, kept[:, None] @ slopes @ kept.mT[:, None]) / np.sqrt(2)
                result[:, :, described] += cross
                result[:, described] += cross.mT
        felt = (modes.information @ kept)[:, None] @ slopes
        result[:, described[:, None], described] += np.einsum("rgab,rhba->rgh", felt, felt) / 2
        return np.asarray(result)

    @np.errstate(all="ignore")
    def regression(self, typical: np.ndarray, residuals: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
        """The conditional weighted residuals, with their slopes: those from the typical run, made independent."""
        (modes, found), population, owners = self._modes_with_slopes(typical), self.population, self.runs.owners
        slopes = found.jacobian * population.scales(modes.thetas)[owners]
        loads = (slopes[:, None, population.positions] @ modes.root[owners])[:, 0]
        residuals = (found.residuals if residuals is None else residuals) - np.sum(loads * modes.shocks[owners], axis=1)
        both = np.column_stack([residuals, slopes / population.scales(typical)[owners]])
        values, vectors = np.linalg.eigh(np.nan_to_num(self.runs.products(loads)))
        widths = np.sqrt(1 + np.maximum(values, 0))
        shared = (vectors / (widths * (1 + widths))[:, None]) @ vectors.mT @ self.runs.products(loads, both)
        both = both - (loads[:, None] @ shared[owners])[:, 0]
        return both[:, 0], both[:, 1:]

    @np.errstate(all="ignore")
    def posterior(self, typical: np.ndarray) -> Posterior:
        (modes, found), population = self._modes_with_slopes(typical), self.population
        varying, scales = population.positions, population.scales(modes.thetas)
        remaining = _remaining(modes.root, modes.information)
        whole = self.runs.products(found.rows()) * scales[:, None] * scales[..., None]
        slopes = np.tile(np.eye(typical.shape[1]), (len(typical), 1, 1))
        slopes[:, varying] -= remaining @ whole[:, varying]
        slopes *= scales[..., None] / population.scales(typical)[:, None]
        return Posterior(modes.thetas, times(modes.root, modes.shocks), remaining, slopes)
