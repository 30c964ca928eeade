"""The results of the models in which everyone has the same parameters."""

from ..inference import lrtest
from ..inference.special_cases import lr_tests, special_cases
from .base import ChoiceResults
from .summaries import Report


class ShapedResults(ChoiceResults):
    """Results whose summary shows `lr_tests`, where the fit has already run them."""

    @property
    def notes(self) -> list[str]:
        """The remarks that the summary prints."""
        notes, fit = super().notes, self.core
        if not self._tested():
            return notes
        if fit.model.facts.weighted:
            return [
                *notes,
                "Sampling weights rule out likelihood-ratio tests of the shape.",
            ]
        return notes + lrtest.caveats(fit)

    def _tested(self) -> bool:
        return bool(self._record.extras.get("nested")) and any(special_cases(self.core))

    def _report(self) -> Report:
        report = super()._report()
        if self._tested() and self.converged and not self.core.model.facts.weighted:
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
