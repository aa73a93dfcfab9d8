"""Screening by inversion: every term against every variable, from one fit."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from greybox_suite._display import Summarised, strict, text_table, warning_lines
from greybox_suite.describe.model.edits import require_target
from greybox_suite.describe.model.equations import Equations
from greybox_suite.errors import NumericalError
from greybox_suite.estimate.estimation.fitted import Fitted
from greybox_suite.estimate.estimation.result import Fit, core_of
from greybox_suite.estimate.estimation.trajectory import Trajectory
from greybox_suite.improve.diagnosis.diffusion import check_alpha, targets

from .probing import Probe, probe

_KNOTS = 4
_IN_A_PASS = 64  # coefficients. A pass has to be built, but its time grows with the square of their number.
_COLUMNS = ("target", "variable", "drop", "df", "p", "p_adjusted", "significant")


@dataclass(frozen=True, repr=False, eq=False)
class Screening(Summarised):
    """The evidence that each term depends on each variable, strongest first."""

    _rows: tuple[tuple[Any, ...], ...]
    warnings: tuple[str, ...]

    @property
    def table(self) -> pd.DataFrame:
        """The `drop` in the sum of squared residuals that a small spline would give, with Holm's `p_adjusted`."""
        return pd.DataFrame(self._rows, columns=_COLUMNS)

    def to_dict(self) -> dict[str, Any]:
        """The table as strict JSON values."""
        return strict({"table": self.table, "warnings": self.warnings})

    def summary(self) -> str:
        """The table."""
        return "\n".join([text_table(self.table), *warning_lines(self.warnings)])


def differences(equations: Equations) -> list[str]:
    """The driving forces that the equations use, such as `T - Ta`. Transfer laws often depend on those."""
    variables = {*equations.physical_states, *equations.inputs, *equations.delays}
    found: dict[frozenset[str], str] = {}
    for expression in (*equations.drift.values(), *equations.define.values()):
        values = [operation.value for operation in expression.operations]
        for left, right, symbol in zip(values, values[1:], values[2:], strict=False):
            if symbol == "-" and left in variables and right in variables:
                found.setdefault(frozenset((left, right)), f"{left} - {right}")
    return list(found.values())


def _probes(
    fit: Fitted, terms: Sequence[str], knots: Mapping[str, Sequence[float]], warnings: list[str]
) -> Iterator[tuple[str, Probe]]:
    """Of each term that can be screened. The others are added to the `warnings`."""
    terms, together = list(dict.fromkeys(terms)), max(_IN_A_PASS // (_KNOTS * len(knots)), 1)
    for term in terms:
        require_target(fit.model, term)
    for group in (terms[first : first + together] for first in range(0, len(terms), together)):
        try:
            yield from zip(group, probe(fit, group, knots), strict=True)
        except NumericalError as error:
            warnings += [f"{term} could not be screened. {error}" for term in group]


def screen(
    fit: Fit | Fitted, alpha: float = 0.01, terms: Sequence[str] | None = None, variables: Sequence[str] | None = None
) -> Screening:
    """Test whether any parameter or definition should depend on any state or input, without refitting.

    Inputs that no equation uses are tested too.

    Parameters
    ----------
    fit
        A fit, as `fit` returns it.
    alpha
        The level, for all pairs together.
    terms
        The parameters and definitions to test, in place of all.
    variables
        Those to test them against, in place of all.

    Returns
    -------
    Screening
        A `table` with a row for each pair of term and variable.

    Examples
    --------
    A reaction of second order is simulated, and is taken for one of first order.

    >>> import numpy as np
    >>> import pandas as pd
    >>> import greybox_suite as gb
    >>> truth = gb.Model(drift={"x": "-0.1*x^2"}, observe={"y": "x"}, initial={"x": 10}, diffusion=0, noise=0.01)
    >>> data = gb.simulate(truth, pd.DataFrame({"t": np.arange(80) / 10}), noise=True)
    >>> model = gb.Model(drift={"x": "-k*x"}, observe={"y": "x"}, parameters={"k": 0.3})
    >>> table = gb.screen(gb.fit(model, data)).table
    >>> table.query("significant")[["target", "variable"]].values.tolist()
    [['k', 'x']]
    """
    fit = core_of(fit)
    check_alpha(alpha)
    equations, path = fit.model.equations, Trajectory.of(fit)
    variables = [*equations.variables, *differences(equations)] if variables is None else variables
    knots = {variable: path.knots(variable, _KNOTS) for variable in variables if path.varies(variable)}
    rows, warnings = [], list[str]()
    for target, found in _probes(fit, targets(equations) if terms is None else terms, knots, warnings) if knots else ():
        for variable, columns in found.columns.items():
            # A mere change of level is no dependence, so it joins the fit's own parameters.
            null = found.others.beyond(columns[:, :1], 1e-5)
            added, residuals = null.added(columns[:, 1:], 1e-5), null(found.residuals)
            df, left = added.shape[1], null.df - added.shape[1]
            if df and left > 0:
                drop = float(np.sum((added.T @ residuals) ** 2))
                # A value far inside its censored range leaves no residual, which says nothing of the noise.
                noise = max((residuals @ residuals - drop) / left, 1 if fit.problem.sides.any() else 1e-3)
                rows.append((target, variable, drop, df, float(special.fdtrc(df, left, drop / df / noise))))
    rows.sort(key=lambda row: (row[4], -row[2]))
    adjusted = np.minimum(np.maximum.accumulate([row[4] * (len(rows) - i) for i, row in enumerate(rows)]), 1)
    return Screening(
        tuple((*row, p, p < alpha) for row, p in zip(rows, adjusted.tolist(), strict=True)), tuple(warnings)
    )
