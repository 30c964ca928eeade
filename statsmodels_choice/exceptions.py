"""Errors and warnings of the package."""

from statsmodels.tools.sm_exceptions import ValueWarning


class ChoiceDataError(ValueError):
    """The data cannot be read as choice sets."""


class IdentificationError(ValueError):
    """The data cannot determine a parameter of the model."""


class ChoiceDataWarning(ValueWarning):
    """Part of the data was left out of the analysis."""


class InferenceWarning(ValueWarning):
    """A test, error or interval needs care before it is reported."""


class NoLikelihoodError(NotImplementedError, AttributeError):
    """A Bayesian fit was asked for what only a maximised likelihood has."""

    def __str__(self) -> str:
        return (
            "A Bayesian fit has no p-values, AIC or maximised likelihood, so it "
            f"cannot give {self.args[0]}. Use conf_int, the draws, or hit_rate on "
            "held-out choices; MixedLogit is the likelihood-based model."
        )


class LevelWarning(InferenceWarning):
    """A fit's tests or limits may not hold their level on these data."""
