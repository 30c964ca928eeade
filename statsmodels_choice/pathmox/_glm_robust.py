"""GLMs whose tests and errors do not rest on the family's variance.

Splits get the robust score test of `_scan`. With the a and b of `_glm`, a unit's score
is s = Σ ab and its information H = Σ aa', both summed over its rows. Coefficients get a
score test of one added column, and a node's errors come from a jackknife.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import cached_property

import numpy as np
import pandas as pd
from statsmodels.genmod.families import Family
from statsmodels.genmod.generalized_linear_model import GLMResults, GLMResultsWrapper

from .._data.checks import independent_columns
from .._data.sets import Sets
from .._typing import ColumnLike, Floats, Ints, Mask
from .._utils.messages import check_option, listing, warn
from ..exceptions import InferenceWarning
from ._glm import REMEDY, GLMFit, GLMNodes, GLMRows, fit_irls, working_values
from ._glm_data import GLMData
from ._node_model import Test
from ._scan import (
    GainFunction,
    Scores,
    UnitTerms,
    pooled_share,
    robust_statistics,
    score_gains,
)
from ._variables import per_person


def with_covariance(nodes: GLMNodes, cov_type: str | None) -> GLMNodes:
    """Return the nodes that a `cov_type` asks for."""
    check_option("cov_type", cov_type, (None, "nonrobust", "robust", "cluster"))
    panel = nodes.data.panel is not None
    if cov_type == "cluster" and not panel:
        raise ValueError("cov_type='cluster' needs panel=, the column of the clusters.")
    if cov_type == "nonrobust" and panel:
        raise ValueError(
            "cov_type='nonrobust' counts every row as independent. Leave out either "
            "it or panel=."
        )
    node_class = RobustGLMNodes if panel or cov_type == "robust" else GLMNodes
    if type(nodes) is node_class:
        return nodes
    return node_class(nodes.data, nodes.family, nodes.scale)


def check_tests(
    nodes: GLMNodes,
    units: Ints,
    left: Mask,
    method: str,
    tests: list[Test],
    others: Mapping[str, Test] | None = None,
) -> list[str]:
    """Warn of tests that are significant at 5% only through a broken assumption.

    `tests` are those of the coefficients, and `others` are global ones.
    """
    log_level = np.log(0.05)
    others = others or {}
    if nodes.cov_type or all(t.log_p > log_level for t in (*tests, *others.values())):
        return []
    fit = nodes.fit(units)
    cause = nodes.broken_assumption(units, nodes.row_moments(units, fit, fit), left)
    if cause is None:
        return []
    robust = RobustGLMNodes(nodes.data, nodes.family, nodes.scale)
    robust_global = Test(*robust.moments(units, fit, fit).test(left))
    robust_tests = robust.coefficient_tests(units, left, method)
    pairs = [(name, test, robust_global) for name, test in others.items()]
    pairs += zip(nodes.names, tests, robust_tests, strict=True)
    unconfirmed = [
        name for name, test, check in pairs if test.log_p <= log_level < check.log_p
    ]
    if not unconfirmed:
        return []
    text = (
        f"The significance of {listing(unconfirmed)} may be false: {cause}, and a "
        f"robust test does not confirm it. {REMEDY}"
    )
    warn(text, InferenceWarning)
    return [text]


class RobustGLMNodes(GLMNodes):
    """Score tests and sandwich errors. A unit is a row or, in a panel, a respondent."""

    cov_type = "robust"

    def __init__(self, data: GLMData, family: Family, scale: str | None) -> None:
        super().__init__(data, family, scale)
        self.test_name = "robust score"
        if data.panel is not None:
            self.unit = "respondents"
            self.sizes = np.ones(data.panel.max() + 1)

    @property
    def refit(self) -> None:
        """A score test needs no refit."""

    @property
    def placement_gains(self) -> GainFunction:
        """What places a split that is significant."""
        return score_gains

    @cached_property
    def _people(self) -> Sets | None:
        data = self.data
        if data.panel is None:
            return None
        return Sets(data.panel, pd.Index(data.panel_labels or []), "respondent")

    def positions(self, units: Ints) -> Ints:
        """Return the rows of some units."""
        if self.data.panel is None:
            return units
        return np.flatnonzero(np.isin(self.data.panel, units, kind="table"))

    def owners(self, units: Ints) -> Ints:
        """Return, for each row of some units, its unit's place among them."""
        if self.data.panel is None:
            return np.arange(len(units))
        return np.searchsorted(units, self.data.panel[self.positions(units)])

    def by_unit(self, units: Ints, values: Floats) -> Floats:
        """Sum an array of shape (k, rows) over each unit's rows."""
        if self.data.panel is None:
            return values
        owners = self.owners(units)
        return np.array([np.bincount(owners, row) for row in values])

    def values(self, name: ColumnLike) -> pd.Series:
        """Return a column's value for each unit, whose rows must agree."""
        series = self.data.values(name)
        return (
            series if self._people is None else per_person(series, self._people, name)
        )

    def expand_to_rows(self, by_unit: Ints) -> pd.Series:
        """Put a value per unit on the estimation rows."""
        panel = self.data.panel
        return super().expand_to_rows(by_unit if panel is None else by_unit[panel])

    def _information(self, units: Ints, a: Floats) -> Floats:
        """Return the upper triangle of each unit's information."""
        return np.vstack([self.by_unit(units, a[i] * a[i:]) for i in range(len(a))])

    def moments(self, units: Ints, parent: GLMFit, about: GLMFit) -> Scores:
        """Return the units' scores and information at the node's fit."""
        a, b, _ = self.row_moments(units, parent, parent)
        by_row = self.data.panel is None
        return Scores.standardized(
            self.by_unit(units, a * b),
            a if by_row else self._information(units, a),
            by_row,
            self.sizes[units],
            self.by_unit(units, (a**2).sum(axis=0, keepdims=True))[0],
        )

    def split_gains(
        self, parent: GLMFit, left: Floats, right: Floats
    ) -> tuple[Floats, Ints]:
        """Return the robust score statistic of each split."""
        return robust_statistics(left, right)

    def screening_test(self, units: Ints, parent: GLMFit, gain: float, df: int) -> Test:
        """Refer the statistic to χ²."""
        return Test(gain, df)

    def suspect_assumption(
        self,
        units: Ints,
        fit: GLMFit,
        moments: UnitTerms,
        left: Mask,
        gain: float,
        is_significant: Callable[[Test], bool],
    ) -> None:
        """Return None, as the test takes its variance from the data."""

    def coefficient_tests(self, units: Ints, left: Mask, method: str) -> list[Test]:
        """Test each coefficient's difference by its score, at the fit that ties it."""
        rows = self.rows(units)
        parent = self.fit(units)
        # The coefficients of these columns are the differences between the children.
        x_left = rows.x * left[self.owners(units), None]
        tests = []
        for j in range(len(self.names)):
            null_rows = rows
            null_fit = parent
            if method != "reverse":
                x = np.hstack([rows.x, np.delete(x_left, j, axis=1)])
                null_rows = rows._replace(x=x)
                null_fit = fit_irls(self.family, null_rows, rows.x @ parent.params)
            tests.append(self._test_column(units, null_rows, null_fit, x_left[:, j]))
        return tests

    def _test_column(
        self, units: Ints, rows: GLMRows, fit: GLMFit, column: Floats
    ) -> Test:
        """Make the robust score test of adding one column to a fit.

        Let z be the weighted column less its projection on the fit's columns. The
        statistic is (z'b)² / v, where v sums over units (Σ z b / √(1 − h))², and h is a
        row's leverage. v has a floor, as in `robust_statistics`.
        """
        x = rows.x[:, fit.kept]
        is_independent = independent_columns(np.column_stack([x, column]))[0]
        if not is_independent[-1]:
            return Test(0.0, 0)
        with np.errstate(all="ignore"):
            root_weight, b = working_values(self.family, rows, self._mean(rows, fit))
        root_weight = np.nan_to_num(root_weight, posinf=0.0, neginf=0.0)
        b = np.nan_to_num(b, posinf=0.0, neginf=0.0)
        a = np.linalg.qr(x * root_weight[:, None])[0].T
        z = column * root_weight - (a @ (column * root_weight)) @ a

        # Residuals are too small by their leverage.
        leverage = (a**2).sum(axis=0) / self.counts[self.positions(units)]
        inflated = b / np.sqrt((1 - leverage).clip(1e-8))
        counts = self.sizes[units]
        unit_scores = self.by_unit(units, (z * inflated)[None])[0]
        variance = float((unit_scores**2 / counts).sum())
        if not variance > 0:
            return Test(0.0, 1)

        # The pooled variance is z'z times the mean variance of the fit's own scores.
        squared_norms = (self.by_unit(units, a * inflated) ** 2).sum(axis=0) / counts
        total = squared_norms.sum()
        pooled = total / len(a) * (z @ z)
        n_effective = total**2 / (squared_norms**2 / counts).sum() / len(a)
        floor = variance + pooled_share(n_effective) * (pooled - variance)
        return Test(float((z @ b) ** 2 / max(variance, floor)), 1)

    def _jackknife(self, units: Ints, fit: GLMFit) -> tuple[Floats, float]:
        """Return the HC3 or CR3 covariance, and its degrees of freedom.

        Without unit i the whitened estimates move by δᵢ = (I − Hᵢ)⁻¹ sᵢ, to one scoring
        step, and the covariance is Σ δᵢδᵢ'. If unit i has the share cᵢ of a variance,
        Satterthwaite's degrees of freedom are 2 / (Σ cᵢ² − 1/n). The fewest over the
        coefficients are returned.
        """
        a, b, _ = self.row_moments(units, fit, fit)
        counts = self.sizes[units]
        r = len(a)
        if self.data.panel is None:
            leverage = (a**2).sum(axis=0) / counts
            deltas = a * b / (1 - leverage).clip(1e-6)
        else:
            i, j = np.triu_indices(r)
            information = np.empty((len(units), r, r))
            information[:, i, j] = information[:, j, i] = self._information(units, a).T
            scores = self.by_unit(units, a * b).T[..., None]
            remaining = (1 + 1e-9) * np.eye(r) - information
            deltas = np.linalg.solve(remaining, scores)[..., 0].T
        # Back to the coefficients' own units, for one copy of each unit.
        deltas = self.whitener(self.rows(units), fit) @ deltas / counts
        cov = (deltas * counts) @ deltas.T

        n = counts.sum()
        max_df = n - (r if self.data.panel is None else 1)
        if max_df <= 0:
            return cov * np.nan, np.nan
        shares = deltas**2 / np.diag(cov).clip(1e-300)[:, None]
        unevenness = (shares**2 @ counts).max() - 1 / n
        return cov, float(min(max_df, 2 / max(unevenness, 1e-300)))

    def result(self, units: Ints, fit: GLMFit) -> GLMResults:
        """Return statsmodels' result for a node, with sandwich errors and t tests."""
        nonrobust = super().result(units, fit)
        by_row = self.data.panel is None
        out = GLMResults(
            nonrobust.model,
            nonrobust.params.to_numpy(),
            np.asarray(nonrobust.normalized_cov_params),
            nonrobust.scale,
            use_t=True,
        )
        out.method = nonrobust.method
        out.fit_history = nonrobust.fit_history
        out.converged = getattr(nonrobust, "converged", True)
        out.cov_type = "HC3" if by_row else "cluster"
        unit = "row" if by_row else "respondent"
        out.cov_kwds = {"description": f"Standard errors are a jackknife by {unit}."}
        out.cov_params_default, out.df_resid_inference = self._jackknife(units, fit)
        return GLMResultsWrapper(out)
