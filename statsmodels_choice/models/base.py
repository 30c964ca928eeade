"""What every choice model shares: its data, its likelihood's interface, prediction."""

import inspect
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, ClassVar, TypeVar

import numpy as np
import pandas as pd
from statsmodels.base.model import GenericLikelihoodModel

from .._keywords import explains_keywords, refuse_unknown
from .._messages import check_option
from .._typing import Floats, Ints, Mask
from ..data.blocks import Block, make_blocks
from ..data.dataset import ChoiceData, Facts, Spec
from ..data.formula.namespace import capture
from ..data.partitions.reading import Partitioned, read_partitioned
from ..data.partitions.shuffle import is_dask
from ..data.reading import sources
from ..data.reading.identification import check_identified
from ..data.reading.prepare import Options
from ..estimation.partitioned import IN_MEMORY
from ..estimation.sample import Sample
from ..estimation.task import Note
from ..exceptions import ChoiceDataWarning
from ..inference.nesting import LINEAR, Curve, Spread
from ..kernels import logit
from . import partitioned, storage
from .arguments import parameter_vector
from .code_check import missing_codes

M = TypeVar("M", bound="ChoiceModel")


@explains_keywords
class ChoiceModel(GenericLikelihoodModel):
    """The base of all models of a choice among alternatives.

    A model supplies `_utilities`, `_objective` and `_own_scores`; options of its
    own are the keywords of `_configure`.
    """

    _predictions: ClassVar[tuple[str, ...]] = ("prob", "utility")
    _classes: list[str] | None = None
    _shares_tastes = False
    _takes_dask = False

    def __init_subclass__(cls) -> None:
        storage.register(cls)

    def __init__(self, endog: Any, exog: Any = None, **kwargs: Any) -> None:
        keywords, options, own = self._sort_keywords(kwargs)
        if isinstance(endog, Partitioned):
            self._assemble(endog.spec, endog, endog.facts, own)
            return
        if not isinstance(endog, sources.Source):
            endog = sources.read_arrays(
                endog, exog, keywords, options, self._traits(own)
            )
        data = self._adjust(endog.data)
        self._assemble(endog.spec, data, Facts.of(data, endog.spec.design), own)

    @classmethod
    def from_formula(
        cls: type[M],
        formula: str,
        data: Any,
        subset: Any = None,
        *,
        eval_env: Any = None,
        **kwargs: Any,
    ) -> M:
        """Build a model from a formula and long data.

        Parameters
        ----------
        formula : str
            ``choice ~ generic | by-person | by-alternative``, in patsy's language.
            The first part has one coefficient per term and no constants. The
            second adds constants (unless it holds ``0`` or ``-1``) and a
            coefficient for every alternative but the base. The third has a
            coefficient for every alternative.
        data : DataFrame
            A row per alternative per choice set, in any order. The likelihood models
            also take a Dask DataFrame, with keywords that name its columns.
        subset : array_like, optional
            A boolean mask, or labels of the index: the rows to use.
        eval_env : int, dict or patsy.EvalEnvironment, optional
            Where the formula finds names that are not columns. The default is the
            caller's frame; 1 is its caller's, and -1 is nowhere.
        **kwargs
            The model's own options, and the keywords below. Each of the first seven
            is a column name, a Series (aligned by index) or an array with a value
            per row.

            groups
                The choice set; required. A list of columns is allowed.
            alt
                The label of the alternative; needed for a second or third part.
            panel
                The respondent. A set is then (panel, groups).
            avail
                False where the alternative was not on offer.
            weights
                Sampling weights. The default covariance becomes ``"robust"``.
            freq_weights
                The number of identical sets that a set stands for.
            offset
                Added to utility with a coefficient of one.
            base
                The reference alternative; by default the first level.
            missing
                ``"drop"`` (default) drops whole sets and warns; ``"raise"`` raises.

        Returns
        -------
        model

        Raises
        ------
        ChoiceDataError
            If the data are not valid choice sets.
        IdentificationError
            If a term is constant or collinear within sets.
        """
        keywords, options, own = cls._sort_keywords({**kwargs, "subset": subset})
        namespace = capture(eval_env, depth=1)
        if cls._takes_dask and is_dask(data):
            given = keywords, options, cls._traits(own), cls._adjust
            return cls(read_partitioned(formula, data, namespace, *given), **own)
        source = sources.read_formula(
            formula, data, namespace, keywords, options, traits=cls._traits(own)
        )
        return cls(source, **own)

    @classmethod
    def _sort_keywords(
        cls, given: dict[str, Any]
    ) -> tuple[dict[str, Any], Options, dict[str, Any]]:
        own = list(inspect.signature(cls._configure).parameters)[1:]
        own = [name for name in own if not name.startswith("_")]
        refuse_unknown(given, [*sources.DATA_KEYWORDS, *own], cls.__name__)
        return sources.split_keywords(given)

    @classmethod
    def _traits(cls, own: dict[str, Any]) -> Any:
        """Return the formula or array of respondents' traits, if the model has one."""
        return None

    @classmethod
    def _adjust(cls, data: ChoiceData, mean_weight: float | None = None) -> ChoiceData:
        """Change the data as the model needs, once; a part gets the whole's mean."""
        return data

    def _configure(self) -> None:
        """Check and keep the model's own options; extend `_names` if needed."""

    def _blocks(self, data: ChoiceData) -> list[Block]:
        """Lay the data out for the model's kernel."""
        return make_blocks(data)

    def _lay_out(self, data: ChoiceData) -> Sample:
        """Make a sample that can be summed over, though not yet fitted."""
        return Sample(self._blocks(data), len(data.sets), np.empty((0, 0)))

    def _lay_out_new(self, data: ChoiceData) -> Sample:
        """Make a sample to predict for."""
        return self._lay_out(data)

    def _assemble(
        self, spec: Spec, data: Any, facts: Facts, own: dict[str, Any]
    ) -> None:
        self._spec, self._facts, self._own = spec, facts, dict(own)
        self._names = spec.design.names
        self._configure(**self._own)
        self._partitioned, self._remote = None, None
        if isinstance(data, Partitioned):
            self._partitioned, self._remote = data, partitioned.lay_out(self, data)
        self._attach(None if self._partitioned else data)

    def _attach(self, data: ChoiceData | None) -> None:
        """Build the blocks, and give statsmodels plain labelled arrays."""
        self._held: tuple[ChoiceData, Sample] | None = None
        design = self._spec.design
        endog = np.empty(0)
        exog: Floats = np.empty((0, len(design.names)))
        if data is not None:
            sample = self._lay_out(data)
            root = check_identified(sample.blocks, data.exog, design.columns)
            unit = self._facts.mean_weight or 1.0
            self._held = data, replace(sample, root=root, unit=unit)
            endog, exog = np.asarray(data.chosen, dtype=float), data.exog
        index = None if data is None else data.index
        super().__init__(
            pd.Series(endog, index, name=self._spec.response, copy=False),
            pd.DataFrame(exog, index, design.names, copy=False),
            hasconst=False,
        )
        self.data.xnames, self.nparams = list(self._names), len(self._names)
        if design.formula is not None:
            self.formula = design.formula
        if data is None:
            self.endog = self.exog = None
        else:
            self.data.frame = data.frame

    def initialize(self) -> None:
        """Set the degrees of freedom, counting choice sets and not rows."""
        self.nobs = self._facts.n_sets
        self.df_model = len(self._names)
        self.df_resid = self.nobs - self.df_model

    def _require_data(self) -> tuple[ChoiceData, Sample]:
        if self._partitioned:
            raise NotImplementedError(IN_MEMORY)
        if self._held is None:
            raise ValueError(
                "This needs the estimation data, which remove_data has removed (or "
                "which were a Dask DataFrame, and not saved). Pass data, or fit again."
            )
        return self._held

    @property
    def _data(self) -> ChoiceData:
        return self._require_data()[0]

    @property
    def _sample(self) -> Sample:
        return self._remote or self._require_data()[1]

    def _data_notes(self) -> list[Note]:
        """Return what every fit must say about the values in its data."""
        data = self._partitioned or self._data
        found = missing_codes(data, self._sample, self._spec.design)
        return [Note(str(suspect), ChoiceDataWarning) for suspect in found]

    def _without_data(self: M) -> M:
        bare = object.__new__(type(self))
        bare._assemble(self._spec, None, self._facts, self._own)
        return bare

    def _variant(self: M, chosen: Any = None, **options: Any) -> M:
        """Return this model with other choices, or other options."""
        data, facts = self._partitioned or self._data, self._facts
        if chosen is not None:
            data = replace(self._data, chosen=chosen)
            facts = Facts.of(data, self._spec.design)
        other = object.__new__(type(self))
        other._assemble(self._spec, data, facts, self._own | options)
        return other

    def _part(self: M, sets: Mask) -> M:
        """Return this model on some of its sets."""
        other = object.__new__(type(self))
        data = other._adjust(self._data.select(sets))
        other._assemble(self._spec, data, Facts.of(data, self._spec.design), self._own)
        return other

    def __reduce__(self) -> tuple[Any, ...]:
        return storage.reduction(self)

    @property
    def set_ids(self) -> pd.Index:
        """The id of each choice set, in the order of `loglikeobs` and `score_obs`."""
        return self._data.sets.labels

    @property
    def alternatives(self) -> list[Any]:
        """The labels of the alternatives; empty if ``alt`` was not given."""
        return list(self._spec.design.alternatives)

    def _utilities(self, block: Block, params: Floats) -> Floats:
        """Return each other row's utility less the reference row's, (J - 1, n)."""
        raise NotImplementedError

    def _objective(self, sample: Sample, params: Floats, order: int) -> list[Any]:
        """Return what is maximised, and its first `order` derivatives."""
        raise NotImplementedError

    def _own_scores(self, sample: Sample, params: Floats) -> Floats:
        """Return each set's score, without weights or a penalty."""
        raise NotImplementedError

    def _own_loglikes(self, sample: Sample, params: Floats) -> Floats:
        """Return each set's log-likelihood, without weights or a penalty."""
        return sample.per_set(lambda b: logit.softmax(self._utilities(b, params))[0])

    def _penalty_share(self, sample: Sample, params: Floats, order: int) -> Any:
        """Return one set's part of any penalty, or of its gradient."""
        return 0.0

    def _set_scores(self, sample: Sample, params: Floats) -> Floats:
        return self._own_scores(sample, params) + self._penalty_share(sample, params, 1)

    def _set_loglikes(self, sample: Sample, params: Floats) -> Floats:
        share = self._penalty_share(sample, params, 0)
        return self._own_loglikes(sample, params) + share

    def _vector(self, params: Any) -> Floats:
        return parameter_vector(params, self._names, "params")

    def _weighted(self, values: Floats) -> Floats:
        weights = self._data.total_weights
        return values if weights is None else (values.T * weights).T

    def loglike(self, params: Any) -> float:
        """Return the log-likelihood that `fit` maximises.

        Parameters
        ----------
        params : array_like, Series or dict
            A value per parameter.
        """
        return float(self._objective(self._sample, self._vector(params), 0)[0])

    def score(self, params: Any) -> Floats:
        """Return the gradient of `loglike` at `params`."""
        return self._objective(self._sample, self._vector(params), 1)[1]

    def hessian(self, params: Any) -> Floats:
        """Return the Hessian of `loglike` at `params`."""
        return self._objective(self._sample, self._vector(params), 2)[2]

    def information(self, params: Any) -> Floats:
        """Return the observed information, the negative of `hessian`."""
        return -self.hessian(params)

    def loglikeobs(self, params: Any) -> Floats:
        """Return each choice set's weighted part of `loglike`; see `set_ids`."""
        return self._weighted(self._set_loglikes(self._sample, self._vector(params)))

    def score_obs(self, params: Any) -> Floats:
        """Return each choice set's weighted part of `score`, a row per set."""
        return self._weighted(self._set_scores(self._sample, self._vector(params)))

    def hessian_factor(self, *args: Any, **kwargs: Any) -> Any:
        """Not available: the rows of a set do not enter the Hessian one by one."""
        raise NotImplementedError(
            "A choice model's Hessian is not a weighted sum over rows. Use hessian."
        )

    def expandparams(self, params: Any) -> Any:
        """Not available: use ``fit(fixed=...)``, which reports every parameter."""
        raise NotImplementedError(
            "Parameter vectors are always whole; hold some with fit(fixed={...})."
        )

    reduceparams = expandparams

    def _read(
        self, data: Any, keywords: dict[str, Any], **needs: bool
    ) -> tuple[ChoiceData, Sample]:
        """Return the estimation data, or read new data in the same way."""
        if data is None and "exog" in keywords:  # statsmodels' name for it
            data = keywords.pop("exog")
        if data is None:
            if keywords:
                raise TypeError(
                    f"Unexpected keyword {next(iter(keywords))!r}: keywords describe "
                    "new data, and none were passed."
                )
            return self._require_data()
        new = sources.read_new(self._spec, data, keywords, **needs)
        return new, self._lay_out_new(new)

    def _probabilities(self, sample: Sample, params: Floats) -> Floats:
        return sample.per_row(lambda b: logit.probabilities(self._utilities(b, params)))

    def _by_class(
        self, data: ChoiceData, sample: Sample, params: Floats
    ) -> tuple[Floats, Floats]:
        """Return each class's prior (sets, C) and probabilities (rows, C)."""
        return np.ones((len(data.sets), 1)), self._probabilities(sample, params)[
            :, None
        ]

    def _logsums(self, data: ChoiceData, sample: Sample, params: Floats) -> Floats:
        """Return each set's expected maximum utility in each class, (sets, C)."""
        utility = data.exog @ params[self._tastes()].T
        utility += 0.0 if data.offset is None else data.offset[:, None]
        top, best = (
            pd.DataFrame(values).groupby(data.sets.codes).max().to_numpy()
            for values in (utility, self._by_class(data, sample, params)[1])
        )
        return top - np.log(best)

    def _rough(self: M) -> M:
        """Return a faster model that is exact enough for the errors of averages."""
        return self

    def _tastes(self) -> Ints:
        """Return the position of each class's coefficient on each column, (C, K)."""
        return np.arange(len(self._spec.design.names))[None]

    def _is_utility(self, name: str) -> bool:
        """Tell whether a column enters utility as itself times its coefficient."""
        return True

    def _curve(self, name: str, fixed: Mapping[str, float]) -> Curve:
        """Describe how a column enters utility, given a fit's fixed parameters."""
        return LINEAR

    def _spread(self, fixed: Mapping[str, float]) -> Spread:
        """Describe how coefficients vary at random, given a fit's fixed parameters."""
        return Spread({}, {}, None, {})

    def _term_positions(self) -> dict[str, list[int]]:
        """Map each term, and each parameter outside the design, to its positions."""
        design = self._spec.design
        extra = range(len(design.names), len(self._names))
        return design.positions() | {self._names[i]: [i] for i in extra}

    def _log_chances(
        self, data: ChoiceData, sample: Sample, params: Floats, rng: np.random.Generator
    ) -> Floats:
        """Return each row's log probability, given a draw of whatever is latent."""
        with np.errstate(divide="ignore"):
            return np.log(self._probabilities(sample, params))

    def _row_values(
        self, data: ChoiceData, sample: Sample, params: Floats, which: str
    ) -> Floats:
        """Return one of `_predictions` for each row that is used."""
        if which == "prob":
            return self._probabilities(sample, params)
        return data.exog @ params + (0.0 if data.offset is None else data.offset)

    def predict(
        self, params: Any, data: Any = None, which: str = "prob", **keywords: Any
    ) -> pd.Series:
        """Predict at given parameters; the results' ``predict`` has the details."""
        return self._predict(self._vector(params), data, which, keywords)

    def _predict(
        self, params: Floats, data: Any, which: str, keywords: dict[str, Any]
    ) -> Any:
        check_option("which", which, self._predictions)
        if is_dask(data) or (
            data is None and self._partitioned and set(keywords) <= {"keep"}
        ):
            return partitioned.predict(self, params, data, which, keywords)
        return self._on_input(*self._read(data, keywords), params, which)

    def _on_input(
        self, read: ChoiceData, sample: Sample, params: Floats, which: str
    ) -> Any:
        values = self._row_values(read, sample, params, which)
        others = read.settled if which in ("prob", "by_class") else np.nan
        return read.on_input(
            values, others, self._classes if values.ndim > 1 else which
        )
