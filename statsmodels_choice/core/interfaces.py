"""The protocols of models and results, and ways to derive one model from another."""

from typing import ClassVar, NamedTuple, Protocol, TypeVar, cast

from .._typing import Floats, Mask
from ..data.dataset import ChoiceData, Facts, Spec
from ..data.partitions.reading import Partitioned
from .fit import Fit
from .model import ModelCore


class Reading(NamedTuple):
    """Checked data, which a model's constructor takes in place of ``endog``.

    Without `facts` the data are new to the model, which may first adjust them.
    """

    spec: Spec
    data: ChoiceData | Partitioned | None
    facts: Facts | None = None


class Model(Protocol):
    """Any model of the package."""

    core: ModelCore
    results_class: ClassVar[type]

    def __init__(self, endog: Reading, **options: object) -> None: ...

    def fit(self) -> "Results":
        """Fit it, by default."""


class Results(Protocol):
    """Any results of the package."""

    @property
    def model(self) -> Model:
        """The model that was fitted."""

    @property
    def core(self) -> Fit:
        """The fit."""


M = TypeVar("M", bound=Model)


def model_of(given: Model | Results, caller: str) -> Model:
    """Return a model, or that of some results, and refuse anything else."""
    model = getattr(given, "model", given)
    if not isinstance(getattr(model, "core", None), ModelCore):
        raise TypeError(
            f"{caller} takes a choice model, as from ConditionalLogit.from_formula, "
            f"not {type(model).__name__}."
        )
    return cast("Model", model)


def fit_of(given: Results, caller: str, *, segments: bool = False) -> Fit:
    """Return the maximised likelihood behind some results, and refuse anything else.

    `segments` admits the results of `fit_segments`.
    """
    if not isinstance(fit := getattr(given, "core", None), Fit):
        raise TypeError(
            f"{caller} takes the results of statsmodels_choice's fit(), not "
            f"{type(given).__name__}."
        )
    if not segments:
        refuse_segments(given, caller)
    return fit.require_likelihood()


def refuse_segments(given: object, caller: str) -> None:
    """Refuse the results of `fit_segments` where one set of parameters is needed."""
    fit = getattr(given, "core", None)
    if isinstance(fit, Fit) and fit.segments is not None:
        raise TypeError(
            f"{caller} takes one fit, and the results of fit_segments hold several. "
            "Pass one segment's, as res[label]."
        )


def with_options(model: M, **options: object) -> M:
    """Return a model of the same data, with some options changed."""
    core = model.core
    return type(model)(
        Reading(core.spec, core.given, core.facts), **core.options | options
    )


def with_answers(model: M, answers: Floats, **options: object) -> M:
    """Return a model of other answers in the same sets."""
    core = model.core
    data = core.data.answered(answers)
    facts = Facts.of(data, core.design)
    return type(model)(Reading(core.spec, data, facts), **core.options | options)


def on_sets(model: M, sets: Mask) -> M:
    """Return a model of some of the sets, with the weights that they have in all."""
    core = model.core
    data = core.data.select(sets)
    facts = core.facts.of_part(data, core.design)
    return type(model)(Reading(core.spec, data, facts), **core.options)


def without_data(model: M) -> M:
    """Return a model that can only predict for new data."""
    core = model.core
    return type(model)(Reading(core.spec, None, core.facts), **core.options)
