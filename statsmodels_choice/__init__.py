"""Discrete choice models and heterogeneity analysis for statsmodels."""

from . import _moved, conjoint, pathmox
from ._base.storage import load
from ._base.tables import summary_col
from ._bayes.model import HierarchicalBayesLogit
from ._data.blocks import Block
from ._firth.model import ConditionalLogitFirth
from ._inference.comparison import compare, nonnested_test
from ._inference.iia import iia_test
from ._inference.lrtest import lr_test
from ._latent.model import LatentClassMNL
from ._latent.selection import class_count_test, select_classes
from ._logit.model import ConditionalLogit, NestedLogit
from ._logit.regret_model import RRMLogit, pure_regret_attributes
from ._mixed.model import MixedLogit
from ._profile.inputs import Likelihood
from ._profile.intervals import profile, profile_conf_int
from ._profile.pade import PadeApproximant
from ._profile.region import confidence_region
from ._rules.base import Rule, Setting, Shape
from ._rules.evaluation import Link, Utilities
from ._rules.nests import Nests
from ._rules.regret import Regret
from ._tools.check_data import check_data, check_separation
from ._tools.fit_segments import fit_segments
from ._tools.prepare_data import choice_based_weights, wide_to_long
from ._tools.simulate import simulate_choices
from .exceptions import (
    ChoiceDataError,
    ChoiceDataWarning,
    IdentificationError,
    InferenceWarning,
    LevelWarning,
)

_moved.install()

__version__ = "0.3.0"

__all__ = [
    "Block",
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
    "Link",
    "MixedLogit",
    "NestedLogit",
    "Nests",
    "PadeApproximant",
    "RRMLogit",
    "Regret",
    "Rule",
    "Setting",
    "Shape",
    "Utilities",
    "check_data",
    "check_separation",
    "choice_based_weights",
    "class_count_test",
    "compare",
    "confidence_region",
    "conjoint",
    "fit_segments",
    "iia_test",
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
