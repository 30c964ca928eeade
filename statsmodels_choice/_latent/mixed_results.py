"""The results of latent classes within which tastes are random."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import cast

import numpy as np
import pandas as pd

from .._base.summary import SummaryContent
from .._estimation.population import IndividualPosterior
from .._mixed.noise_results import SimulatedResults
from .._mixed.population import MixingDistribution
from .._mixed.results import correlation_rows, distribution_rows, distribution_table
from .._typing import Floats, Ints
from .._utils.labelled import labelled
from .._utils.messages import explains_keywords
from .mixed_population import MixedClasses
from .results import LatentClassMNLResults


@explains_keywords
class LatentClassMixedResults(LatentClassMNLResults, SimulatedResults):  # type: ignore[misc]
    """The results of `LatentClassMNL` with random tastes; see `LatentClassMNLResults`.

    `class_params` has a row for each mean and each standard deviation.

    Examples
    --------
    Two simulated classes differ over ``x``, and people within them over ``z``.

    >>> import numpy as np
    >>> import pandas as pd
    >>> import statsmodels_choice as smc
    >>> row = np.arange(60 * 12 * 2)
    >>> data = pd.DataFrame({"person": row // 24, "task": row // 2})
    >>> rng = np.random.default_rng(1)
    >>> data[["x", "z"]] = rng.normal(size=(len(row), 2))
    >>> data["utility"] = data.x * np.where(data.person % 3, 2, -2)
    >>> data["utility"] += data.z * rng.normal(0, 1.5, size=60)[data.person]
    >>> ids = {"groups": "task", "panel": "person"}
    >>> data["choice"] = smc.simulate_choices("~ utility", data, [1], **ids)
    >>> res = smc.LatentClassMNL.from_formula(
    ...     "choice ~ x + z", data, n_classes=2, random={"z": "normal"}, **ids
    ... ).fit(n_starts=2, explore=False)
    >>> res.class_shares.round(1).to_dict()
    {'class1': 0.6, 'class2': 0.4}
    >>> res.class_params.loc["x"].round().to_dict()
    {'class1': 2.0, 'class2': -2.0}
    """

    @property
    def _title(self) -> str:  # type: ignore[override]
        return self._titled("Latent Class Mixed")

    @property
    def _classes(self) -> MixedClasses:
        return cast("MixedClasses", self.model.core.population)

    def _by_class(self) -> Iterator[tuple[str, MixingDistribution, Ints]]:
        classes = self._classes
        labels = classes.classes or []
        return zip(labels, classes.members, classes.member_positions, strict=True)

    @property
    def n_draws(self) -> int:
        """The draws for each respondent in each class."""
        return self._classes.n_draws

    @property
    def distributions(self) -> pd.DataFrame:
        """The distribution of each random taste, indexed by class and term.

        The columns are those of `MixedLogitResults.distributions`.
        """
        tables = {
            label: distribution_table(self.core, member, positions)
            for label, member, positions in self._by_class()
        }
        return labelled(pd.concat(tables, names=["class", "term"]))

    @property
    def random_cov(self) -> pd.DataFrame:
        """The covariance of the random coefficients, with rows by class and term.

        For a lognormal coefficient it is that of the logarithm.
        """
        tables = {}
        for label, member, positions in self._by_class():
            names = member.random_names
            cov = member.covariance(self.core.estimates[positions])
            tables[label] = pd.DataFrame(cov, names, names)
        return labelled(pd.concat(tables, names=["class", "term"]))

    @cached_property
    def _individuals(self) -> list[pd.DataFrame]:
        """Each respondent's posterior means, and sds, from one pass over the data."""
        self._require_comparable_classes()
        classes = self._classes
        first = classes.members[0]
        shown = np.union1d(np.arange(classes.k), first.columns)
        names = [first.rule.names[k] for k in shown]
        sd_names = [f"sd of column {k}" for k in shown]
        no_estimate = np.array(
            [
                (self.core.no_estimate[positions] | rule.unused())[shown]
                for rule, positions in zip(
                    classes.rules, classes.positions, strict=True
                )
            ]
        )

        def means_and_sds(posterior: IndividualPosterior) -> Floats:
            unknown = self._may_be_in(posterior) @ no_estimate
            means, sds = np.where(unknown, np.nan, posterior.moments()[..., shown])
            return np.hstack([means, sds])

        table = self.core.tabulate_posteriors(means_and_sds, [*names, *sd_names])
        renaming = dict(zip(sd_names, names, strict=True))
        return [table[names], table[sd_names].rename(columns=renaming)]

    @property
    def individual_params(self) -> pd.DataFrame:
        """Each respondent's mean tastes given their choices, over all classes."""
        return labelled(self._individuals[0].copy())

    @property
    def individual_sd(self) -> pd.DataFrame:
        """The standard deviations about `individual_params`, given the estimates."""
        return labelled(self._individuals[1].copy())

    def _starts_entry(self) -> tuple[str, str]:
        """Count the starts, all of which are finished."""
        return "Starts:", str(len(self.starts))

    def _report(self) -> SummaryContent:
        """Add the draws, their noise, and each class's tastes and correlations."""
        report = super()._report()
        self._add_draws(report)
        for s, (_, member, positions) in enumerate(self._by_class(), 1):
            table = distribution_table(self.core, member, positions)
            report.tables[f"Random Tastes of Class {s}"] = distribution_rows(table)
            if member.correlated:
                rows = correlation_rows(self.core, member, positions)
                report.tables[f"Correlations in Class {s}"] = rows
        return report
