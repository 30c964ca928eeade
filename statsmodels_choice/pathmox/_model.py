"""The PATHMOX model."""

from __future__ import annotations

import inspect
from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence
from typing import Any, Generic, cast

import numpy as np
from statsmodels.genmod import families

from .._base.model import LikelihoodChoiceModel
from .._base.results import ChoiceResultsWrapper
from .._base.signatures import declares_from_formula
from .._data.columns import Subset
from .._estimation.estimator import announce
from .._latent.model import Exclusions
from .._mixed.distributions import Random
from .._rules.components import ComponentLists
from .._rules.lookup import RuleLike
from .._rules.nest_tree import NestsLike
from .._rules.regret import Regret, Signs
from .._typing import ColumnLike, Environment, Seed, Table
from .._utils.messages import (
    check_alpha,
    check_count,
    check_option,
    explains_keywords,
    listing,
    refuse_unknown,
    warn,
)
from .._utils.progress import Bar
from .._utils.random import generator
from ..exceptions import InferenceWarning
from ._choice import ChoiceNodes
from ._glm import GLMNodes
from ._glm_data import KEYWORDS, read_glm, refuse_r_terms
from ._glm_robust import with_covariance
from ._node_model import FitT, NodeModel
from ._search import Growth, Settings
from ._tree import PathmoxTree, assumption_warnings
from ._variables import Variable

# The default smallest child: a share of the root, and a number for each coefficient.
_MIN_SHARE = 0.05
_ROWS_PER_COEFFICIENT = 10
_RESPONDENTS_PER_COEFFICIENT = 5


def glm_nodes(
    formula: str,
    data: Table,
    namespace: Mapping[str, object],
    family: families.Family | None,
    keywords: dict[str, ColumnLike],
) -> GLMNodes:
    """Check a GLM's options, and read its data."""
    refuse_unknown(keywords, (*KEYWORDS, "scale"), "A GLM tree")
    family = families.Gaussian() if family is None else family
    if not isinstance(family, families.Family):
        raise TypeError(
            "family must be a statsmodels family, such as sm.families.Binomial()."
        )
    scale = keywords.pop("scale", None)
    check_option("scale", scale, (None, "X2", "dev"))
    rows = read_glm(formula, data, namespace, family, keywords)
    nodes = GLMNodes(rows, family, None if scale is None else str(scale))
    return with_covariance(nodes, None)


def _without_idle_defaults(
    keywords: dict[str, ColumnLike], model: type[LikelihoodChoiceModel] | None
) -> dict[str, ColumnLike]:
    """Leave out the options of other models, where they have their default."""
    declared = inspect.signature(Pathmox.from_formula).parameters
    taken: Collection[str] = KEYWORDS
    if hasattr(model, "from_formula"):
        taken = inspect.signature(cast("Any", model).from_formula).parameters

    def is_idle(name: str, value: object) -> bool:
        if name in taken or name not in declared:
            return False
        default = declared[name].default
        return type(value) is type(default) and value == default

    return {name: value for name, value in keywords.items() if not is_idle(name, value)}


def read_variables(
    nodes: NodeModel[FitT], segments: Iterable[str], kinds: Mapping[str, str] | None
) -> list[Variable]:
    """Read the segmentation variables."""
    names = [segments] if isinstance(segments, str) else list(dict.fromkeys(segments))
    if not names:
        raise ValueError("segments must name at least one column.")
    if unknown := [name for name in kinds or {} if name not in names]:
        raise ValueError(f"kinds names {listing(unknown)}, which segments does not.")
    return [Variable.read(n, nodes.values(n), (kinds or {}).get(n)) for n in names]


def _smallest_child(nodes: NodeModel[FitT], min_size: float | None) -> float:
    """Return the argument `min_size` as a count."""
    total = float(nodes.sizes.sum())
    if min_size is None:
        by_respondent = nodes.unit == "respondents"
        needed = (
            _RESPONDENTS_PER_COEFFICIENT if by_respondent else _ROWS_PER_COEFFICIENT
        )
        min_size = max(_MIN_SHARE * total, needed * len(nodes.names))
    if not (isinstance(min_size, int | float | np.number) and min_size > 0):
        raise ValueError(
            f"min_size must be a positive count or share, not {min_size!r}."
        )
    return float(min_size * total if min_size < 1 else min_size)


def _warn_of_leaves(growth: Growth[FitT]) -> None:
    """Warn of each failed fit of a choice model, which always makes a leaf."""
    nodes: object = growth.fitter
    if isinstance(nodes, ChoiceNodes):
        for leaf, branch in growth.branches.items():
            fit = cast("ChoiceResultsWrapper", branch.fit)
            if note := nodes.leaf_warning(leaf, fit):
                announce([note])


@declares_from_formula
@explains_keywords
class Pathmox(Generic[FitT]):
    """A binary tree that splits wherever the model's coefficients differ.

    Build it with `from_formula`. At each node it tries every split of every
    segmentation variable, and takes the most significant (Hernández Potiomkin's thesis
    on PATHMOX for generalized linear models).

    Attributes
    ----------
    kinds : dict
        How each segmentation variable is treated.

    Examples
    --------
    >>> import statsmodels.api as sm
    >>> data = sm.datasets.anes96.load_pandas().data
    >>> model = Pathmox.from_formula("PID ~ selfLR", data, segments=["educ", "age"])
    >>> tree = model.fit(max_depth=1)
    >>> tree.apply(data).nunique()
    2
    """

    def __init__(
        self,
        nodes: NodeModel[FitT],
        segments: Iterable[str],
        kinds: Mapping[str, str] | None,
    ) -> None:
        self._nodes = nodes
        self._variables = read_variables(nodes, segments, kinds)
        self.kinds = {variable.name: variable.kind for variable in self._variables}

    @classmethod
    def from_formula(  # type: ignore[empty-body]
        cls,
        formula: str,
        data: Table,
        segments: Iterable[str],
        family: families.Family | None = None,
        *,
        kinds: Mapping[str, str] | None = None,
        model: type[LikelihoodChoiceModel] | None = None,
        panel: ColumnLike = None,
        weights: ColumnLike = None,
        freq_weights: ColumnLike = None,
        var_weights: ColumnLike = None,
        offset: ColumnLike = None,
        exposure: ColumnLike = None,
        missing: str = "drop",
        scale: str | None = None,
        groups: ColumnLike = None,
        subset: Subset = None,
        alt: ColumnLike = None,
        avail: ColumnLike = None,
        base: Hashable = None,
        response: str = "choice",
        nonlinear: str | None = None,
        parameters: Mapping[str, float] | None = None,
        opt_out: Hashable = None,
        check_rank: bool = True,
        rule: RuleLike = "utility",
        nests: NestsLike | None = None,
        common_lambda: bool = False,
        regret: str | Regret = "classic",
        signs: Signs | None = None,
        mu_upper: float | None = None,
        gamma_by_attribute: bool = False,
        linear: Iterable[str] | None = None,
        size_scaling: float | None = None,
        random: Random = None,
        correlated: Iterable[str] | bool = False,
        components: ComponentLists = None,
        covariates: str | None = None,
        wtp_space: str | None = None,
        n_classes: int | None = None,
        membership: str | None = None,
        rules: RuleLike | Sequence[RuleLike] = "utility",
        shared: Iterable[str] | None = None,
        excluded: Exclusions | None = None,
        penalty: str | None = None,
        eval_env: Environment = None,
    ) -> Pathmox:
        """Build a tree's model from a formula.

        Parameters
        ----------
        formula : str
            The model of every node.
        data : DataFrame
            A row per observation or, for a choice model, per alternative per set.
        segments : list of str
            The columns to split on. Missing values in them are kept: they are a level
            of their own, or are tried on both sides of each cut.
        family : statsmodels family, optional
            Any family and link; Gaussian by default.
        kinds : dict, optional
            ``"binary"``, ``"nominal"``, ``"ordered"`` or ``"numeric"`` by column, where
            its dtype would mislead.
        model : class, optional
            `ConditionalLogit` or any other likelihood model, in place of a
            GLM. Segmentation variables must then be constant within a respondent.
        panel : str or array_like, optional
            The person of each row, which makes a GLM's tests and errors robust and
            clustered. Segmentation variables must be constant within a person.
        weights : str or array_like, optional
            A choice model's sampling weights; for a GLM, the same as `var_weights`.
        freq_weights : str or array_like, optional
            The number of identical rows, or choice sets, that one stands for.
        var_weights : str or array_like, optional
            For a GLM: weights that are inversely proportional to the variance.
        offset : str or array_like, optional
            Added to the linear predictor with a coefficient of one.
        exposure : str or array_like, optional
            For a GLM with a log link: its logarithm is added to the offset.
        missing : str, default "drop"
            ``"drop"`` or ``"raise"``; a choice model also has ``"drop_rows"``.
        scale : str, optional
            For a GLM, ``"X2"`` or ``"dev"`` gives a quasi-likelihood. For a choice
            model it is the formula of the scale.
        groups, subset, alt, avail, base, response, opt_out, check_rank : optional
            For any choice model, as in `ConditionalLogit.from_formula`.
        nonlinear, parameters, rule : optional
            For a choice model's utility, as in `ConditionalLogit.from_formula`.
        nests, common_lambda : optional
            For ``model=NestedLogit``.
        regret, signs, mu_upper, gamma_by_attribute, linear, size_scaling : optional
            For ``model=RRMLogit``.
        random, correlated, components, covariates, wtp_space : optional
            For ``model=MixedLogit``.
        n_classes, membership, rules, shared, excluded, penalty : optional
            For ``model=LatentClassMNL``.
        eval_env : int or dict, optional
            As in the choice models' ``from_formula``.

        Returns
        -------
        Pathmox
        """

    @classmethod
    def _from_formula(
        cls,
        formula: str,
        data: Table,
        segments: Iterable[str],
        family: families.Family | None = None,
        *,
        eval_env: Mapping[str, object],
        kinds: Mapping[str, str] | None = None,
        model: type[LikelihoodChoiceModel] | None = None,
        **keywords: ColumnLike,
    ) -> Pathmox:
        """Build the nodes' model with the keywords that were given."""
        keywords = _without_idle_defaults(keywords, model)
        if model is None:
            nodes: NodeModel[Any] = glm_nodes(formula, data, eval_env, family, keywords)
            return cls(nodes, segments, kinds)
        if family is not None or not (
            isinstance(model, type) and issubclass(model, LikelihoodChoiceModel)
        ):
            raise TypeError(
                "model must be the class of a likelihood model, such as "
                "ConditionalLogit, and then takes no family."
            )
        refuse_r_terms(formula, eval_env, glm=False)
        root = model.from_formula(formula, data, eval_env=eval_env, **keywords)
        announce(root.core.data_notes())
        nodes = cast("NodeModel[Any]", ChoiceNodes(root))
        return cls(nodes, segments, kinds)

    def fit(
        self,
        alpha: float = 0.05,
        max_depth: int = 3,
        min_size: float | None = None,
        adjust: str | None = "bonferroni",
        *,
        cov_type: str | None = None,
        n_permutations: int = 999,
        seed: Seed = 0,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> PathmoxTree[FitT]:
        """Grow the tree.

        Parameters
        ----------
        alpha : float, default 0.05
            A node is split if its best adjusted p-value is at most this.
        max_depth : int, default 3
            The most splits from the root to a leaf, up to 30.
        min_size : int or float, optional
            The smallest child: a count of rows or respondents or, below 1, a share of
            the root. The default is 5%, and at least ten per coefficient (five for a
            panel).
        adjust : {"bonferroni", "permutation", None}, default "bonferroni"
            The correction for trying many variables and splits. None is the thesis's
            method, which splits too often and favours variables with many levels.
        cov_type : {"nonrobust", "robust", "cluster", "pooled"}, optional
            A GLM without ``panel`` defaults to ``"nonrobust"``, the thesis's F or Λ,
            and warns if a split depends on a variance that the data contradict.
            ``"robust"`` gives score tests and errors that allow for overdispersion,
            unequal variances and survey weights; with ``panel`` it is the default, and
            the same as ``"cluster"``. Choice models always have a score test;
            ``"pooled"`` gives that of version 0.1, which assumes like children.
        n_permutations, seed, n_jobs
            For ``"permutation"``.
        progress : bool, optional
            Whether to show a bar. By default long work does, but not in a log.

        Returns
        -------
        PathmoxTree
        """
        check_alpha(alpha)
        check_count(max_depth, "max_depth", 0, 30)
        check_option("adjust", adjust, ("bonferroni", "permutation", None))
        if adjust == "permutation":
            check_count(n_permutations, "n_permutations", int(np.ceil(1 / alpha)) - 1)
        nodes = self._nodes_for(cov_type)
        size = _smallest_child(nodes, min_size)
        stream = int(generator(seed).integers(2**62))
        settings = Settings(
            alpha, max_depth, size, adjust, n_permutations, stream, n_jobs, progress
        )
        with Bar("Growing the tree", None, progress):
            growth = Growth(nodes, self._variables, settings)
        if messages := assumption_warnings(growth):
            warn(" ".join(messages), InferenceWarning)
        _warn_of_leaves(growth)
        return PathmoxTree(self, growth)

    def _nodes_for(self, cov_type: str | None) -> NodeModel[FitT]:
        nodes: object = self._nodes
        if isinstance(nodes, ChoiceNodes):
            nodes = ChoiceNodes(nodes.model, cov_type)
        elif isinstance(nodes, GLMNodes):
            nodes = with_covariance(nodes, cov_type)
        return cast("NodeModel[FitT]", nodes)
