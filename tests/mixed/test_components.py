"""Error components: their likelihood, what follows a fit, and identification."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import statsmodels_choice as smc

from ..conftest import shared as shared_file
from ..helpers import assert_derivatives, build, simulated

SHARED = {"pt": ["a", "b"], "own": ["c"]}
NODES, NODE_WEIGHTS = np.polynomial.hermite_e.hermegauss(25)
GRID = np.array(np.meshgrid(NODES, NODES)).reshape(2, -1)
GRID_WEIGHTS = np.outer(NODE_WEIGHTS, NODE_WEIGHTS).ravel() / (2 * np.pi)


def panel(n_people=40, tasks=4, n_alts=4, seed=0):
    """Choices with the components of SHARED, whose sds are 1.5 and 1."""
    data = simulated(n_people * tasks, seed, (n_alts,))
    rng = np.random.default_rng(seed)
    data["person"] = data.set // tasks
    data["income"] = rng.normal(size=n_people)[data.person]
    data["wave"] = data.set % 2
    data["pt"] = data.alt.isin(["a", "b"]) * 1.0
    data["own"] = (data.alt == "c") * 1.0
    eta = rng.normal(size=(n_people, 2))[data.person] * [1.5, 1]
    shared = (data[["pt", "own"]] * eta).sum(axis=1)
    data["u"] = data.x - 0.5 * data.z + shared + rng.gumbel(size=len(data))
    data["rank"] = data.groupby("set").u.rank(ascending=False)
    data["y"] = (data["rank"] == 1) * 1
    data["ends"] = data.y - (data["rank"] == n_alts)
    data["count"] = data.y + rng.poisson(0.3, len(data))
    return data


def mixed(data, formula="y ~ x + z | 1", **keywords):
    return build(data, formula, smc.MixedLogit, **{"panel": "person"} | keywords)


def each(labels):
    return {label: [label] for label in labels}


def on_grid(data, params):
    """Return each row's utility (rows, nodes), by hand."""
    constants = data.alt.map(lambda alt: params.get(f"ASC[{alt}]", 0.0))
    mean = params["x"] * data.x + params["z"] * data.z + constants
    spread = data[["pt", "own"]] * [params["sd.pt"], params["sd.own"]]
    return mean.to_numpy()[:, None] + spread.to_numpy() @ GRID


def probabilities(data, params, n_alts=4):
    utility = on_grid(data, params).reshape(-1, n_alts, GRID.shape[1])
    return special.softmax(utility, axis=1).reshape(len(data), -1)


def panel_likelihoods(data, params):
    chosen = pd.DataFrame(probabilities(data, params)[data.y == 1])
    return chosen.groupby(data.person[data.y == 1].to_numpy()).prod().to_numpy()


@pytest.fixture(scope="module")
def data():
    return panel()


@pytest.fixture(scope="module")
def res(data):
    return mixed(data, components=SHARED).fit(n_draws=512)


def test_the_fit_maximises_the_exact_likelihood(data, res):
    def exact(params):
        return np.log(panel_likelihoods(data, params) @ GRID_WEIGHTS).sum()

    assert list(res.params.index[-3:]) == ["ASC[d]", "sd.pt", "sd.own"]
    assert res.df_model == 7
    assert_allclose(res.llf, exact(res.params), atol=0.03)
    steps = pd.DataFrame(np.diag(res.bse * 1e-3), columns=res.params.index)
    for _, step in steps.iterrows():
        slope_per_se = (exact(res.params + step) - exact(res.params - step)) / 2e-3
        assert abs(slope_per_se) < 0.05
    assert res.model.core.population.takes_logit_pass


def test_predictions_and_posterior_means(data, res):
    new = panel(5, seed=1)
    expected = probabilities(new, res.params) @ GRID_WEIGHTS
    assert_allclose(res.predict(new), expected, atol=2e-3)
    mean_utility = on_grid(new, res.params) @ GRID_WEIGHTS
    assert_allclose(res.predict(new, which="utility"), mean_utility, atol=1e-12)

    posterior = panel_likelihoods(data, res.params) * GRID_WEIGHTS
    posterior /= posterior.sum(axis=1, keepdims=True)
    means = posterior @ GRID.T * res.params[["sd.pt", "sd.own"]].to_numpy()
    assert_allclose(res.individual_params[["pt", "own"]], means, atol=0.02)
    conditional = (probabilities(data, res.params) * posterior[data.person]).sum(axis=1)
    assert_allclose(res.predict(data, conditional=True), conditional, atol=5e-3)


def test_simulated_choices_have_the_predicted_shares(data, res):
    one_set = data[data.set == 0]
    many = one_set.iloc[np.tile(range(4), 4000)].reset_index(drop=True)
    many["set"] = many["person"] = many.index // 4
    shares = smc.simulate_choices(res, many).groupby(many.index % 4).mean()
    assert_allclose(
        shares, probabilities(one_set, res.params) @ GRID_WEIGHTS, atol=0.03
    )


def test_a_new_alternative_is_in_no_component(data):
    model = mixed(data, "y ~ x + z", components=SHARED)
    params = [1, -0.5, 1.5, 1]
    renamed = data.assign(alt=data.alt.replace("d", "new"))
    assert_allclose(model.predict(params, renamed), model.predict(params, data))


def test_saving(data, res):
    loaded = pickle.loads(pickle.dumps(res))
    assert loaded.model.components == SHARED
    assert_allclose(loaded.predict(data), res.predict(data), rtol=1e-12)
    assert "sd.pt for 'a', 'b'" in " ".join(loaded.notes)


@pytest.mark.parametrize(
    "keywords",
    [
        {"correlated": True, "covariates": "income"},
        {"wtp_space": "z"},
        {"rule": "regret"},
        {"rule": smc.Nests({"n": ["a", "c"]}), "scale": "wave + income"},
    ],
    ids=["correlated", "wtp", "regret", "scaled nests"],
)
def test_derivatives(keywords):
    data = panel(5, 3)
    model = mixed(data, "y ~ x + z", random=["x", "z"], components=SHARED, **keywords)
    model = model._with_draws(model.core.population.draws.first(8))
    assert_derivatives(model, np.linspace(0.3, 0.9, model.df_model), tol=1e-6)


@pytest.mark.parametrize(
    ("response", "keywords"),
    [
        ("y", {"panel": None}),
        ("y", {"scale": "wave"}),
        ("y", {"rule": smc.Nests({"n": ["a", "c"]})}),
        ("rank", {"response": "rank"}),
        ("count", {"response": "count"}),
        ("ends", {"response": "best-worst"}),
        ("ends", {"response": "maxdiff", "scale": "wave"}),
    ],
)
def test_a_component_is_a_random_column_with_a_mean_of_zero(response, keywords):
    data = panel(8)
    formula = f"{response} ~ x + z"
    short = mixed(data, formula, components=SHARED, **keywords)
    long = mixed(data, f"{formula} + pt + own", random=["pt", "own"], **keywords)
    # Draws go by position, so give both models the same.
    long = long._with_draws(short.core.population.draws.first(16))
    short = short._with_draws(long.core.population.draws)
    params = dict(
        zip(short.core.names, np.linspace(0.4, 1, short.df_model), strict=True)
    )
    padded = params | {"pt": 0, "own": 0}
    shared = np.isin(long.core.names, short.core.names)
    assert_allclose(short.loglike(params), long.loglike(padded), rtol=1e-12)
    assert_allclose(short.score(params), long.score(padded)[shared], rtol=1e-9)
    hessian = long.hessian(padded)[np.ix_(shared, shared)]
    assert_allclose(short.hessian(params), hessian, rtol=1e-9)
    assert_allclose(short.predict(params), long.predict(padded), rtol=1e-9)


def test_a_component_stays_in_utility_in_wtp_space(data):
    in_utility = mixed(data, "y ~ x + z", components=SHARED)
    in_money = mixed(data, "y ~ x + z", components=SHARED, wtp_space="z")
    expected = in_utility.loglike([1, -0.5, 1.5, 1])
    assert_allclose(in_money.loglike([2, -0.5, 1.5, 1]), expected, rtol=1e-12)


def test_a_component_may_have_the_name_of_a_column(data):
    model = mixed(data, "y ~ x + pt", components=SHARED)
    assert model.core.names == ["x", "pt", "sd.pt", "sd.own"]
    with pytest.raises(ValueError, match="'pt' names both"):
        mixed(data, "y ~ x + pt", components=SHARED, random=["pt"])


@pytest.mark.slow
def test_dask(data, res):
    dd = pytest.importorskip("dask.dataframe")
    lazy = mixed(dd.from_pandas(data, 3), components=SHARED).fit(n_draws=512)
    assert_allclose(lazy.params, res.params, rtol=1e-5)
    with pytest.raises(smc.IdentificationError, match="'sd.all' is not identified"):
        mixed(dd.from_pandas(data, 3), components={"all": list("abcd")}).fit()


class OwnChoice(smc.Rule):
    def probabilities(self, params, block):
        return np.full(block.rows.shape, 1 / len(block.rows))


@pytest.mark.parametrize(
    ("keywords", "error", "text"),
    [
        ({"components": ["a", "b"]}, TypeError, "must map names"),
        ({"components": {"pt": ["a", "bb"]}}, ValueError, "'bb', which is not among"),
        ({"components": {"pt": []}}, ValueError, "is empty"),
        ({"components": {}}, ValueError, "or give components="),
        ({"alt": None}, ValueError, "needs alt="),
        ({"random": ["pt"]}, ValueError, "is an error component"),
        ({"correlated": True}, ValueError, "components are independent"),
        ({"covariates": "income"}, ValueError, "there are none"),
        ({"rule": OwnChoice()}, ValueError, "its own probabilities"),
    ],
)
def test_bad_options(data, keywords, error, text):
    with pytest.raises(error, match=text):
        mixed(data, "y ~ x", **{"components": SHARED} | keywords)


# The verdicts are those of Walker, Ben-Akiva and Bolduc's order and rank conditions.
HALVES = {"u": ["a", "b"], "v": ["c", "d"]}
ALONE = {"panel": None}


@pytest.mark.parametrize(
    ("n_alts", "keywords", "text"),
    [
        (2, {"components": each("ab")}, "variances 'sd.a', 'sd.b' are not"),
        (4, {"components": HALVES}, "variances 'sd.u', 'sd.v' are not"),
        (4, {"components": HALVES, "rule": "regret"}, "variances 'sd.u', 'sd.v'"),
        (3, {"components": {"all": list("abc"), "a": "a"}}, "'sd.all' is not"),
        (3, {"components": each("b"), "random": ["ASC[b]"]}, r"b\]', 'sd.b' are not"),
        (3, {"components": each("a"), "random": "ASC", "correlated": True}, "'sd.a'"),
        (2, {"components": each("a"), **ALONE}, "'sd.a' cannot be told.*panel="),
        (3, {"components": each("abc"), **ALONE}, "'sd.a', 'sd.b', 'sd.c' cannot"),
        (4, {"components": each("abcd"), "random": "x", **ALONE}, "nt, 'sd.a', 'sd.b'"),
    ],
)
def test_variances_that_are_not_identified(n_alts, keywords, text):
    model = mixed(panel(10, n_alts=n_alts), **keywords)
    with pytest.raises(smc.IdentificationError, match=text):
        model.fit()


@pytest.mark.parametrize(
    ("n_alts", "keywords", "restrictions"),
    [
        (3, {"components": each("abc")}, {}),
        (2, {"components": each("a")}, {}),
        (2, {"components": each("ab")}, {"fixed": {"sd.a": 0}}),
        (4, {"components": HALVES}, {"constraints": "sd.u = sd.v"}),
        (3, {"components": each("abc"), **ALONE}, {"fixed": {"sd.b": 0}}),
        (3, {"components": each("abc"), **ALONE}, {"fixed": {"x": 1}}),
        (3, {"components": each("abc"), "offset": "z", **ALONE}, {}),
        (4, {"components": each("abc") | {"u": ["a", "b"]}, **ALONE}, {}),
    ],
)
@pytest.mark.filterwarnings("ignore")
def test_variances_that_are_identified(n_alts, keywords, restrictions):
    model = mixed(panel(10, n_alts=n_alts), **keywords)
    res = model.fit(draws="sobol", n_draws=16, maxiter=0, **restrictions)
    assert not any("one choice per respondent" in note for note in res.notes)


def test_random_constants_without_a_panel_are_fitted_with_a_warning():
    model = mixed(panel(10, n_alts=3), random="ASC", correlated=True, **ALONE)
    with pytest.warns(Warning) as caught:
        res = model.fit(draws="sobol", n_draws=16, maxiter=0)
    assert "'chol.ASC[c]:ASC[c]' cannot be told" in str(caught[0].message)
    assert caught[0].category is smc.InferenceWarning
    assert res.notes[0] == str(caught[0].message)


@pytest.mark.slow
def test_lr_test_tells_components_by_their_alternatives(data, res):
    small = mixed(data, components={"pt": ["a", "b"]}).fit(n_draws=512)
    assert smc.lr_test(small, res, boundary=1).df == 1
    other = mixed(data, components={"pt": ["a", "d"]}).fit(n_draws=512)
    with pytest.warns(smc.InferenceWarning, match="not nested"):
        smc.lr_test(other, res, boundary=1)


@pytest.mark.slow
def test_biogemes_panel_with_a_component_on_every_mode():
    """Biogeme's b12 prints -3574.944, with the metro's sd stuck at zero."""
    wide = pd.read_csv(shared_file("published/swissmetro_wide.csv.gz"))
    modes = ["train", "sm", "car"]
    wide["set"] = wide.index
    stubs = ["time", "cost", "av"]
    data = pd.wide_to_long(wide, stubs, "set", "alt", "_", r"\w+").reset_index()
    data = data.assign(y=data.choice == data.alt, person=data.id)
    keywords = {"avail": "av", "base": "sm", "random": ["time"]}
    res = mixed(data, "y ~ time + cost | 1", components=each(modes), **keywords).fit()
    assert res.converged
    assert res.llf > -3574.944

    # The same likelihood by plain simulation, with many draws.
    b = res.params
    z = stats.norm.ppf(stats.qmc.Sobol(4, seed=0).random(2**15)).T
    constants = np.array([b["ASC[train]"], 0, b["ASC[car]"]])[:, None]
    constants = constants + b[[f"sd.{m}" for m in modes]].to_numpy()[:, None] * z[1:]
    llf = 0
    for _, own in wide.groupby("id"):
        time, cost, av = (own[[f"{s}_{m}" for m in modes]].to_numpy() for s in stubs)
        utility = time[..., None] * (b.time + b["sd.time"] * z[0])
        odds = np.exp(utility + b.cost * cost[..., None] + constants) * av[..., None]
        chosen = odds[range(len(own)), own.choice.map(modes.index)]
        llf += np.log((chosen / odds.sum(axis=1)).prod(axis=0).mean())
    assert_allclose(res.llf, llf, atol=0.5)
