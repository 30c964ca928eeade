"""GLMs whose tests and errors do not rest on the family's variance."""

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
from . import _glm as glm
from ._glm import REMEDY, Fit, GLMNodes, Rows, working
from ._glm_data import GLMData
from ._node_model import Test
from ._scan import Judge, Scores, Terms, pooled_share, robust_statistics, score_gains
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
    kind = RobustGLMNodes if panel or cov_type == "robust" else GLMNodes
    return nodes if type(nodes) is kind else kind(nodes.data, nodes.family, nodes.scale)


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
    level, others = np.log(0.05), others or {}
    if nodes.cov_type or all(t.log_p > level for t in (*tests, *others.values())):
        return []
    fit = nodes.fit(units)
    cause = nodes.broken_assumption(units, nodes.row_moments(units, fit, fit), left)
    if cause is None:
        return []
    robust = RobustGLMNodes(nodes.data, nodes.family, nodes.scale)
    whole = Test(*robust.moments(units, fit, fit).test(left))
    each = robust.coefficient_tests(units, left, method)
    pairs = [(name, test, whole) for name, test in others.items()]
    pairs += zip(nodes.names, tests, each, strict=True)
    if not (lost := [name for name, a, b in pairs if a.log_p <= level < b.log_p]):
        return []
    text = (
        f"The significance of {listing(lost)} may be false: {cause}, and a robust "
        f"test does not confirm it. {REMEDY}"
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
            self.unit, self.sizes = "respondents", np.ones(data.panel.max() + 1)

    @property
    def refit(self) -> None:
        """A score test needs no refit."""

    @property
    def locate(self) -> Judge:
        """What places a split that is significant."""
        return score_gains

    @cached_property
    def _people(self) -> Sets | None:
        data = self.data
        if data.panel is None:
            return None
        return Sets(data.panel, pd.Index(data.panel_labels), "respondent")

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

    def spread(self, by_unit: Ints) -> pd.Series:
        """Put a value per unit on the estimation rows."""
        panel = self.data.panel
        return super().spread(by_unit if panel is None else by_unit[panel])

    def _information(self, units: Ints, a: Floats) -> Floats:
        """Return the upper triangle of each unit's information."""
        return np.vstack([self.by_unit(units, a[i] * a[i:]) for i in range(len(a))])

    def moments(self, units: Ints, parent: Fit, about: Fit) -> Scores:
        """Return the units' scores and information at the node's fit."""
        a, b, _ = self.row_moments(units, parent, parent)
        alone = self.data.panel is None
        return Scores.of(
            self.by_unit(units, a * b),
            a if alone else self._information(units, a),
            alone,
            self.sizes[units],
            self.by_unit(units, (a**2).sum(axis=0, keepdims=True))[0],
        )

    def judge(self, parent: Fit, left: Floats, right: Floats) -> tuple[Floats, Ints]:
        """Return the robust score statistic of each split."""
        return robust_statistics(left, right)

    def rough_test(self, units: Ints, parent: Fit, gain: float, df: int) -> Test:
        """Refer the statistic to χ²."""
        return Test(gain, df)

    def doubt(
        self,
        units: Ints,
        fit: Fit,
        moments: Terms,
        left: Mask,
        gain: float,
        holds: Callable[[Test], bool],
    ) -> None:
        """Return nothing, as the test makes no assumption to doubt."""

    def coefficient_tests(self, units: Ints, left: Mask, method: str) -> list[Test]:
        """Test each coefficient's difference by its score, at the fit that ties it."""
        rows, parent = self.rows(units), self.fit(units)
        apart, tests = rows.x * left[self.owners(units), None], []
        for j in range(len(self.names)):
            tied, fit = rows, parent
            if method != "reverse":
                tied = rows._replace(x=np.hstack([rows.x, np.delete(apart, j, axis=1)]))
                fit = glm.fit(self.family, tied, rows.x @ parent.params)
            tests.append(self._added(units, tied, fit, apart[:, j]))
        return tests

    def _added(self, units: Ints, rows: Rows, fit: Fit, column: Floats) -> Test:
        """Make the score test of one more column."""
        if not independent_columns(np.column_stack([rows.x[:, fit.kept], column]))[0][
            -1
        ]:
            return Test(0.0, 0)
        with np.errstate(all="ignore"):
            found = working(self.family, rows, self._mean(rows, fit))
        scale, b = (np.nan_to_num(part, posinf=0.0, neginf=0.0) for part in found)
        a = np.linalg.qr(rows.x[:, fit.kept] * scale[:, None])[0].T
        z = column * scale - (a @ (column * scale)) @ a
        counts = self.sizes[units]
        # Residuals are too small by their leverage.
        slack = 1 - (a**2).sum(axis=0) / self.counts[self.positions(units)]
        wide = b / np.sqrt(slack.clip(1e-8))
        own = float((self.by_unit(units, (z * wide)[None])[0] ** 2 / counts).sum())
        each = (self.by_unit(units, a * wide) ** 2).sum(axis=0) / counts
        if not own > 0:
            return Test(0.0, 1)
        pooled = each.sum() / len(a) * (z @ z)
        n_effective = each.sum() ** 2 / (each**2 / counts).sum() / len(a)
        floor = own + pooled_share(n_effective) * (pooled - own)
        return Test(float((z @ b) ** 2 / max(own, floor)), 1)

    def _jackknife(self, units: Ints, fit: Fit) -> tuple[Floats, float]:
        """Return the HC3 or CR3 covariance, and its degrees of freedom.

        Those are Satterthwaite's, for the variance that rests on the fewest units.
        """
        a, b, _ = self.row_moments(units, fit, fit)
        counts, r = self.sizes[units], len(a)
        if self.data.panel is None:
            moves = a * b / (1 - (a**2).sum(axis=0) / counts).clip(1e-6)
        else:
            i, j = np.triu_indices(r)
            h = np.empty((len(units), r, r))
            h[:, i, j] = h[:, j, i] = self._information(units, a).T
            scores = self.by_unit(units, a * b).T[..., None]
            moves = np.linalg.solve((1 + 1e-9) * np.eye(r) - h, scores)[..., 0].T
        moves = self.whitener(self.rows(units), fit) @ moves / counts
        cov, n = (moves * counts) @ moves.T, counts.sum()
        most = n - (r if self.data.panel is None else 1)
        if most <= 0:
            return cov * np.nan, np.nan
        shares = moves**2 / np.diag(cov).clip(1e-300)[:, None]
        unevenness = (shares**2 @ counts).max() - 1 / n
        return cov, float(min(most, 2 / max(unevenness, 1e-300)))

    def result(self, units: Ints, fit: Fit) -> GLMResults:
        """Return statsmodels' result for a node, with sandwich errors and t tests."""
        plain = super().result(units, fit)
        alone = self.data.panel is None
        out = GLMResults(
            plain.model,
            plain.params.to_numpy(),
            np.asarray(plain.normalized_cov_params),
            plain.scale,
            use_t=True,
        )
        out.method, out.fit_history = plain.method, plain.fit_history
        out.converged = getattr(plain, "converged", True)
        out.cov_type = "HC3" if alone else "cluster"
        what = "row" if alone else "respondent"
        out.cov_kwds = {"description": f"Standard errors are a jackknife by {what}."}
        out.cov_params_default, out.df_resid_inference = self._jackknife(units, fit)
        return GLMResultsWrapper(out)
