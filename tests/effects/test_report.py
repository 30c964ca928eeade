"""The figures of part-worths and importance draw the right values."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import PerfectSeparationWarning

import statsmodels_choice as smc
from statsmodels_choice._utils import plotting
from statsmodels_choice.exceptions import InferenceWarning
from statsmodels_choice.pathmox import Pathmox

pytestmark = [
    pytest.mark.usefixtures("pyplot"),
    pytest.mark.filterwarnings("ignore::statsmodels_choice.exceptions.LevelWarning"),
]

IDS = {"groups": "task", "panel": "person", "alt": "alt"}
SIZES = ["small", "$5 or $6", "_a<b"]
PRICES = np.array([1.0, 2.0, 4.0])
FORMULA = "choice ~ size + price + opt_out"
X = [0, 0, 0, 0, 1, 0, 0, 0, 0, 1, 0, 0, 0, 0, 1, 0, 0, 0, 2, 0, 0, 0, 4, 0, 0, 0, 0, 1]
X = np.reshape(X, (7, 4))
"""The rows of the figure of FORMULA, in its four columns."""


@pytest.fixture(scope="module")
def data():
    """Two products and none; odd people like size, and even ones a low price."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame(np.ndindex(60, 16, 3), columns=["person", "task", "alt"])
    codes = rng.integers(0, 3, len(data))
    data["size"] = pd.Categorical.from_codes(codes, SIZES)
    data["price"] = rng.choice(PRICES, len(data))
    data["opt_out"] = (data.alt == 2) * 1
    data["odd"] = data.person % 2
    worth = np.where(data.odd, codes - 0.3 * data.price, 2 - data.price)
    utility = worth * (1 - data.opt_out) + rng.gumbel(size=len(data))
    data["choice"] = utility == utility.groupby(data.index // 3).transform("max")
    data.loc[data.opt_out == 1, ["size", "price"]] = np.nan
    return data


def model(data, formula=FORMULA, kind=smc.ConditionalLogit, **options):
    return kind.from_formula(formula, data, **IDS, **options)


def points(figure):
    """Return each group's drawn estimates, from the top down."""
    (ax,) = figure.axes
    marked = [line for line in ax.lines if line.get_markersize() == 4]
    return np.array([line.get_xdata() for line in marked], dtype=float)


def bars(figure, width=1.4):
    """Return the ends of each set of bars that has some line width."""
    (ax,) = figure.axes
    sets = [c for c in ax.collections if c.get_linewidth()[0] == width]
    return [np.array([path.vertices[:, 0] for path in c.get_paths()]) for c in sets]


def ticks(figure):
    return [text.get_text() for text in figure.axes[0].get_yticklabels()]


def legend(figure):
    return [text.get_text() for text in figure.axes[0].get_legend().get_texts()]


def lengths(figure):
    return np.array([c.datavalues for c in figure.axes[0].containers])


def shares(beta):
    ranges = np.array([np.ptp([0, beta[0], beta[1]]), 3 * abs(beta[2])])
    return ranges / ranges.sum()


@pytest.mark.parametrize("kind", [smc.ConditionalLogit, smc.ConditionalLogitFirth])
def test_levels_limits_and_importance(data, kind):
    res = model(data, kind=kind).fit()
    figure = res.plot_part_worths(alpha=0.1)
    figure.canvas.draw()
    assert ticks(figure) == ["size", *SIZES, "price", "1", "2", "4", "Opt-out", "none"]
    assert not any(t.get_parse_math() for t in figure.axes[0].get_yticklabels())
    worths = X @ res.params
    half = 1.644854 * np.sqrt(np.diag(X @ res.cov_params().to_numpy() @ X.T))
    assert_allclose(points(figure), [worths])
    assert_allclose(bars(figure)[0].T, [worths - half, worths + half], atol=1e-6)
    figure = res.plot_importance()
    assert ticks(figure) == ["size", "price"]
    assert_allclose(lengths(figure), [shares(res.params.to_numpy())])


@pytest.mark.parametrize("center", [False, True])
@pytest.mark.parametrize(
    "terms",
    ["C(size, Sum) + np.log(price)", "size + price + I(price ** 2)", "size + year"],
)
def test_the_opt_out_compares_with_summed_part_worths(data, terms, center):
    data = data.assign(year=data.price + 2000)
    res = model(data, f"choice ~ {terms} + opt_out").fit()
    ((*worths, none),) = points(res.plot_part_worths(center=center))
    first = data.iloc[0]
    level = SIZES.index(first["size"])
    total = worths[level] + worths[3 + PRICES.searchsorted(first.price)]
    probabilities = res.predict()
    assert_allclose(total - none, np.log(probabilities[0] / probabilities[2]))
    assert np.abs([*worths, none]).max() < 5
    if center:
        assert_allclose([sum(worths[:3]), sum(worths[3:])], 0, atol=1e-9)


def test_names_order_and_own_axes(data, pyplot):
    res = model(data, f"choice ~ C(size, levels={SIZES[::-1]}) + price + opt_out").fit()
    own, ax = pyplot.subplots()
    assert res.plot_part_worths(ax=ax, names=["price", "size"]) is own
    assert ticks(own) == ["price", "1", "2", "4", "size", *SIZES[::-1]]
    with pytest.raises(ValueError, match="Did you mean 'price'"):
        res.plot_part_worths(names=["prize"])


def test_interactions_are_named_and_regret_is_refused(data):
    res = model(data, FORMULA + " + price:odd").fit()
    for plot in (res.plot_part_worths, res.plot_importance):
        with pytest.warns(InferenceWarning, match="main effects"):
            assert "without 'price:odd'" in plot().axes[0].get_xlabel()
    regret = model(data, kind=smc.RRMLogit).fit()
    for plot in (regret.plot_part_worths, regret.plot_importance):
        with pytest.raises(NotImplementedError, match="no worth of its own"):
            plot()


def test_classes_segments_and_leaves_are_side_by_side(data):
    classes = model(data, kind=smc.LatentClassMNL, n_classes=2)
    classes = classes.fit(n_starts=2, explore=False, n_jobs=1)
    segments = smc.fit_segments(model(data), "odd")
    tree = Pathmox.from_formula(
        FORMULA, data, ["odd"], model=smc.ConditionalLogit, **IDS
    ).fit()
    for res, betas in (
        (classes, classes.class_params.T),
        (segments, segments.params.T),
        (tree, tree.params),
    ):
        betas = betas.to_numpy()
        assert len(betas) == len(legend(res.plot_part_worths())) == 2
        assert_allclose(points(res.plot_part_worths()), betas @ X.T)
        assert_allclose(lengths(res.plot_importance()), [*map(shares, betas)])


def test_bands_are_the_percentiles_of_random_tastes(data):
    res = model(data, kind=smc.MixedLogit, random={"price": "-ln"})
    res = res.fit(n_draws=64, n_jobs=1)
    figure = res.plot_part_worths()
    mu, sd = res.params[["price", "sd.price"]]
    assert_allclose(points(figure)[0, 3:6], -np.exp(mu + sd**2 / 2) * PRICES)
    for band, z in zip(bars(figure, 6), (1.645, 0.6745), strict=True):
        expected = np.outer(PRICES, -np.exp([mu + z * sd, mu - z * sd]))
        assert_allclose(band[3:6], expected, rtol=0.03)
        assert np.isnan(band[:3]).all()


@pytest.mark.filterwarnings("ignore")
def test_bayes_respondents_and_their_segments(data):
    bayes = model(data, kind=smc.HierarchicalBayesLogit).fit(60, n_jobs=1)
    assert_allclose(points(bayes.plot_part_worths()), [X @ bayes.params[:4]])
    each = model(data, kind=smc.ConditionalLogitFirth).fit_individual()
    assert ticks(each.plot_part_worths())[:4] == ["size", *SIZES]
    for res in (bayes, each):
        betas = res.individual_params
        own = pd.DataFrame([*map(shares, betas.to_numpy())], betas.index)
        assert_allclose(lengths(res.plot_importance(average=True)), [own.mean()])
        found = pickle.loads(pickle.dumps(smc.conjoint.segment(res, 2)))
        assert_allclose(points(found.plot_part_worths()), found.centers @ X.T)
        expected = own.groupby(found.labels).mean()
        assert_allclose(lengths(found.plot_importance()), expected)
    of_table = smc.conjoint.segment(each.individual_part_worths, 2)
    assert_allclose(points(of_table.plot_part_worths()), of_table.centers)
    with pytest.raises(NotImplementedError, match="the results themselves"):
        of_table.plot_importance()


def test_a_separated_segment_sets_no_axis(data):
    utility = (3 * data["size"].cat.codes - 1.1 * data.price + data.alt / 99).where(
        data.opt_out == 0, -0.5
    )
    certain = utility == utility.groupby(data.index // 3).transform("max")
    data = data.assign(choice=certain.where(data.odd == 1, data.choice))
    with pytest.warns(PerfectSeparationWarning):
        res = smc.fit_segments(model(data), "odd")
    assert res.params[1].abs().max() > 20
    for figure in (res.plot_params(), res.plot_part_worths()):
        assert np.ptp(figure.axes[0].get_xlim()) < 10
        assert not np.nan_to_num(points(figure)[1]).any()
        assert legend(figure) == ["0", "1", "No finite estimate"]
    edges = [k for k in res.plot_params().axes[0].lines if k.get_marker() in ("<", ">")]
    n_marked = {line.get_marker(): len(line.get_xdata()) for line in edges}
    assert n_marked == {"<": sum(res.params[1] < 0), ">": sum(res.params[1] > 0)}
    figure = res.plot_importance()
    assert_allclose(lengths(figure), [shares(res.params[0].to_numpy())])
    assert legend(figure) == ["0", "1\nNo finite estimate"]
    with pytest.warns(Warning):
        classes = model(data, kind=smc.LatentClassMNL, n_classes=2)
        classes = classes.fit(n_starts=2, explore=False, n_jobs=1)
    assert np.ptp(classes.plot_part_worths().axes[0].get_xlim()) < 10
    with pytest.warns(InferenceWarning, match="no finite estimate of 4 parameters"):
        smc.conjoint.segment(classes, 2)


def test_only_a_far_group_is_off_the_scale():
    """Rows differ in their units, so a large row is no sign of separation."""
    sound = plotting.symmetric(pd.Series([0.002, 900.0]), np.array([0.001, 2000]))
    figure = plotting.plot_params({"a": sound, "b": 2 * sound}, "", None, None)
    assert figure.axes[0].get_xlim()[1] > 5800
    near = plotting.symmetric(pd.Series([1.0, -1.0]), np.array([0.5, 0.5]))
    far = plotting.symmetric(pd.Series([40.0, -1.0]), np.array([9000, 9000]))
    (ax,) = plotting.plot_params({"a": near, "b": far}, "", None, None).axes
    assert np.ptp(ax.get_xlim()) < 4
    assert "40" in [text.get_text() for text in ax.texts]


def test_far_respondents_set_no_axis():
    values = np.random.default_rng(0).normal(size=(60, 2))
    values[:5] = [30_000, -9000]
    found = smc.conjoint.segment(pd.DataFrame(values, columns=["a", "b"]), 2)
    for figure in (
        found.plot_params(),
        found.plot_part_worths(),
        found.plot_part_worths({"a": 0, "b": 0}),
        found.plot_pairs(),
        found.plot_map(),
    ):
        assert np.ptp(figure.axes[0].get_xlim()) < 10


def test_quartiles_count_the_copies_of_a_set(data):
    noise = np.random.default_rng(0).random(len(data))
    data = data.assign(price=data.price + noise * data.odd, copies=1 + 2 * data.odd)
    res = model(data, freq_weights="copies").fit()
    prices = data.price.repeat(data.copies).dropna()
    expected = np.quantile(prices, np.linspace(0, 1, 5), method="nearest")
    assert res.part_worths().loc["price"].index.tolist() == expected.tolist()
