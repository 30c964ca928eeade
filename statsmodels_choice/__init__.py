"""Discrete choice models and heterogeneity analysis for statsmodels."""

from .data.reshape import wide_to_long
from .exceptions import (
    ChoiceDataError,
    ChoiceDataWarning,
    IdentificationError,
    InferenceWarning,
)
from .inference.lrtest import lr_test
from .inference.profiling.intervals import profile, profile_conf_int
from .inference.profiling.pade import PadeApproximant
from .inference.profiling.region import confidence_region
from .inference.profiling.sources import Likelihood
from .models.firth import ConditionalLogitFirth
from .models.logit import ConditionalLogit
from .models.regret.attributes import pure_regret_attributes
from .models.regret.model import RRMLogit
from .models.separation import check_separation
from .models.simulate import simulate_choices
from .models.storage import load

__version__ = "0.1.0"

__all__ = [
    "ChoiceDataError",
    "ChoiceDataWarning",
    "ConditionalLogit",
    "ConditionalLogitFirth",
    "IdentificationError",
    "InferenceWarning",
    "Likelihood",
    "PadeApproximant",
    "RRMLogit",
    "check_separation",
    "confidence_region",
    "load",
    "lr_test",
    "profile",
    "profile_conf_int",
    "pure_regret_attributes",
    "simulate_choices",
    "wide_to_long",
]
