"""The results of the models in which everyone has the same parameters."""

import numpy as np

from .._keywords import explains_keywords
from ..estimation.covariance import SANDWICHES
from ..inference import lrtest
from ..inference.special_cases import fit_main_case, has_known, lr_tests, special_cases
from . import storage
from .base import ChoiceResults
from .summaries import Report

_RULED_OUT = (
    "The constraints or bounds rule out the simpler models that the rule nests, so "
    "there is no likelihood-ratio test."
)
_NOT_RUN = (
    "Likelihood-ratio tests of the shape need further fits to the data; lr_tests() "
    "runs them."
)


@explains_keywords
class ShapedResults(ChoiceResults):
    """Results whose summary shows the `lr_tests` that the fit has already run.

    Under restrictions the search meets no special case, so one is fitted on demand.
    """

    @property
    def notes(self) -> list[str]:
        """The remarks that the summary prints."""
        notes, fit = super().notes, self.core
        if len(fit.at) == fit.model.population.k:
            return notes
        if (obstacle := self._obstacle()) is not None:
            return [*notes, obstacle]
        return notes + lrtest.caveats(fit) if any(special_cases(fit)) else notes

    def _obstacle(self) -> str | None:
        """Say why the summary does not test the free shapes, if it does not."""
        fit, facts = self.core, self.core.model.facts
        rule = fit.model.population.rules[0]
        if not any(special_cases(fit)):
            free = np.array(fit.names)[fit.limits.free].tolist()
            return _RULED_OUT if rule.special_cases(free) else None
        if facts.weighted:
            return "Sampling weights rule out likelihood-ratio tests of the shape."
        if facts.has_shares and self.cov_type not in SANDWICHES:
            return "For shares, a likelihood-ratio test needs cov_type='robust'."
        if not self.converged:
            return "The fit did not converge, so no likelihood-ratio test is shown."
        self._fit_special_case()
        return None if has_known(fit) else _NOT_RUN

    def _fit_special_case(self) -> None:
        """Keep a restricted fit's test in the record, where it outlives the data."""
        fit, extras = self.core, self._record.extras
        limits, k = fit.limits, fit.model.population.k
        restricted = not (limits.free.all() and limits.plain[:k].all())
        testable = self.converged and any(special_cases(fit))
        has_data = fit.model.given is not None
        if restricted and testable and has_data and not has_known(fit):
            extras["nested"] = extras.get("nested", {}) | fit_main_case(fit)

    def remove_data(self) -> None:
        """Drop the estimation data from these results; see `Saved.remove_data`."""
        self._fit_special_case()
        super().remove_data()

    def save(self, fname: storage.File, remove_data: bool = False) -> None:
        """Save the results; see `Saved.save`."""
        if remove_data:
            self._fit_special_case()
        super().save(fname, remove_data)

    def _report(self) -> Report:
        report = super()._report()
        if any(special_cases(self.core)) and self._obstacle() is None:
            rows = [
                [name, f"{value:.2f}", f"{pvalue:.3f}", law]
                for name, value, pvalue, law in lr_tests(
                    self.core, None, True
                ).itertuples()
            ]
            header = ["", "statistic", "p-value", "distribution"]
            report.tables["Likelihood-Ratio Tests"] = [header, *rows]
        return report


class ConditionalLogitResults(ShapedResults):
    """The results of `ConditionalLogit`; see `ChoiceResults`."""

    @property
    def _title(self) -> str:  # type: ignore[override]
        rule = self.model.core.population.rules[0]
        return "Conditional Logit" if rule.is_linear else rule.title


class ConditionalLogitFirthResults(ChoiceResults):
    """The results of `ConditionalLogitFirth`; see `ChoiceResults`.

    ``llf``, and with it ``aic``, ``bic`` and ``prsquared``, is the ordinary
    log-likelihood at the Firth estimates.
    """

    _title = "Firth Conditional Logit"

    @property
    def llf_penalized(self) -> float:
        """The maximised objective, ``llf`` + ½ log det M."""
        return self._record.objective
