"""Discrete choice models and heterogeneity analysis for statsmodels."""

from . import _moved, conjoint, pathmox
from .data.reshape import wide_to_long
from .data.weighting import choice_based_weights
from .exceptions import (
    ChoiceDataError,
    ChoiceDataWarning,
    IdentificationError,
    InferenceWarning,
    LevelWarning,
)
from .inference.comparison import compare, nonnested_test
from .inference.lrtest import lr_test
from .inference.profiling.intervals import profile, profile_conf_int
from .inference.profiling.pade import PadeApproximant
from .inference.profiling.region import confidence_region
from .inference.profiling.sources import Likelihood
from .models.bayes import HierarchicalBayesLogit
from .models.checking import check_data
from .models.firth import ConditionalLogitFirth
from .models.latent import LatentClassMNL
from .models.logit import ConditionalLogit
from .models.mixed import MixedLogit
from .models.nested import NestedLogit
from .models.regret import RRMLogit, pure_regret_attributes
from .models.segments import fit_segments
from .models.selection import class_count_test, select_classes
from .models.separation import check_separation
from .models.simulate import simulate_choices
from .results.storage import load
from .results.tables import summary_col
from .rules.base import Rule
from .rules.nests import Nests
from .rules.regret.rule import Regret
from .rules.setting import Shape

_moved.install()

__version__ = "0.2.0"

__all__ = [
    "ChoiceDataError",
    "ChoiceDataWarning",
    "ConditionalLogit",
    "ConditionalLogitFirth",
    "HierarchicalBayesLogit",
    "IdentificationError",
    "InferenceWarning",
    "LatentClassMNL",
    "LevelWarning",
    "Likelihood",
    "MixedLogit",
    "NestedLogit",
    "Nests",
    "PadeApproximant",
    "RRMLogit",
    "Regret",
    "Rule",
    "Shape",
    "check_data",
    "check_separation",
    "choice_based_weights",
    "class_count_test",
    "compare",
    "confidence_region",
    "conjoint",
    "fit_segments",
    "load",
    "lr_test",
    "nonnested_test",
    "pathmox",
    "profile",
    "profile_conf_int",
    "pure_regret_attributes",
    "select_classes",
    "simulate_choices",
    "summary_col",
    "wide_to_long",
]
