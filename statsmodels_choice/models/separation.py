"""Separation: when the logit likelihood has no finite maximum."""

from .._keywords import explains_keywords
from ..core.interfaces import Model, Results, model_of
from ..estimators.separation import Separation, separation_of


@explains_keywords
def check_separation(model: Model | Results) -> Separation:
    """Tell whether the logit likelihood of a model's data has a finite maximum.

    The data are separated if some coefficients give the chosen row at least the
    utility of every other row in its set, and sometimes more. A linear program
    decides this, unless a few Newton steps already prove that they are not.

    Parameters
    ----------
    model : model or results
        Any choice model of this package, fitted or not.

    Returns
    -------
    Separation
        With ``kind`` (``"none"``, ``"quasi-complete"`` or ``"complete"``) and
        ``terms``.
    """
    core = model_of(model, "check_separation").core
    return separation_of(core.sample, core.design.names)
