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
