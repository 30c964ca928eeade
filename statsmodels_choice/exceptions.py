"""Errors and warnings of the package."""

from statsmodels.tools.sm_exceptions import ValueWarning


class ChoiceDataError(ValueError):
    """The data cannot be read as choice sets.

    Examples
    --------
    The set has two chosen rows. `check_data` reports all such problems at once.

    >>> import pandas as pd
    >>> import statsmodels_choice as smc
    >>> data = pd.DataFrame({"task": [1, 1], "price": [3, 5], "y": [1, 1]})
    >>> try:
    ...     smc.ConditionalLogit.from_formula("y ~ price", data, groups="task")
    ... except smc.ChoiceDataError as error:
    ...     print(type(error).__name__)
    ChoiceDataError
    """


class IdentificationError(ValueError):
    """The data cannot determine a parameter of the model.

    Examples
    --------
    Age is the same for the alternatives of a set, so it cannot explain the choice.

    >>> import pandas as pd
    >>> import statsmodels_choice as smc
    >>> data = pd.DataFrame({"task": [1, 1], "age": [30, 30], "y": [1, 0]})
    >>> try:
    ...     smc.ConditionalLogit.from_formula("y ~ age", data, groups="task")
    ... except smc.IdentificationError as error:
    ...     print(type(error).__name__)
    IdentificationError
    """


class ChoiceDataWarning(ValueWarning):
    """Part of the data was left out of the analysis.

    Examples
    --------
    To stop rather than lose a set to a missing value, make the warning an error.

    >>> import warnings
    >>> import statsmodels.api as sm
    >>> import statsmodels_choice as smc
    >>> data = sm.datasets.modechoice.load_pandas().data
    >>> data.loc[0, "gc"] = None
    >>> build = smc.ConditionalLogit.from_formula
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", smc.ChoiceDataWarning)
    ...     try:
    ...         build("choice ~ gc", data, groups="individual")
    ...     except smc.ChoiceDataWarning as warning:
    ...         print(type(warning).__name__)
    ChoiceDataWarning
    """


class InferenceWarning(ValueWarning):
    """A test, error or interval needs care before it is reported.

    Examples
    --------
    To stop a script at a doubtful number, make the warning an error. That covers
    `LevelWarning` too, which five clusters give here.

    >>> import warnings
    >>> import statsmodels.api as sm
    >>> import statsmodels_choice as smc
    >>> data = sm.datasets.modechoice.load_pandas().data
    >>> data["region"] = data.individual % 5
    >>> model = smc.ConditionalLogit.from_formula(
    ...     "choice ~ gc", data, groups="individual", alt="mode"
    ... )
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", smc.InferenceWarning)
    ...     try:
    ...         model.fit(cov_type="cluster", cov_kwds={"groups": "region"})
    ...     except smc.InferenceWarning as warning:
    ...         print(type(warning).__name__)
    LevelWarning
    """


class NoLikelihoodError(NotImplementedError, AttributeError):
    """A Bayesian fit was asked for what only a maximised likelihood has."""

    def __str__(self) -> str:
        return (
            "A Bayesian fit has no p-values, AIC or maximised likelihood, so it "
            f"cannot give {self.args[0]}. Use conf_int, the draws, or hit_rate on "
            "held-out choices; MixedLogit is the likelihood-based model."
        )


class LevelWarning(InferenceWarning):
    """A fit's tests or limits may not hold their level on these data.

    Examples
    --------
    A simulation study may silence it; each fit's ``notes`` keep the text.

    >>> import warnings
    >>> import statsmodels.api as sm
    >>> import statsmodels_choice as smc
    >>> data = sm.datasets.modechoice.load_pandas().data
    >>> data["region"] = data.individual % 5
    >>> model = smc.ConditionalLogit.from_formula(
    ...     "choice ~ gc", data, groups="individual", alt="mode"
    ... )
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("ignore", smc.LevelWarning)
    ...     res = model.fit(cov_type="cluster", cov_kwds={"groups": "region"})
    >>> any("With 5 clusters" in note for note in res.notes)
    True
    """
