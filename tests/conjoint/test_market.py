"""The market simulator, against sums that are written out."""

import io
import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import softmax

import statsmodels_choice as smc
from statsmodels_choice.conjoint import simulate_market
from statsmodels_choice.exceptions import ChoiceDataError, ChoiceDataWarning

IDS = {"groups": "task", "panel": "respondent"}
FORMULA = "choice ~ price + steel + opt_out"
PRODUCTS = pd.DataFrame({"price": [1, 2.5], "steel": [0, 1]}, ["plain", "fine"])
X = np.array([[1, 0, 0], [2.5, 1, 0], [0, 0, 1]])


def tastes(kind, n, rng):
    beta = np.tile([-1.0, 1.0, -2.0], (n, 1))
    if kind == "normal":
        beta[:, 1] += 2 * rng.normal(size=n)
    if kind == "classes":
        beta[rng.random(n) < 0.4] = [-0.5, -1.5, -1]
    return beta


def survey(kind="same", n=60, tasks=8, seed=0):
    rng = np.random.default_rng(seed)
    person = np.arange(n).repeat(3 * tasks)
    row = np.arange(len(person))
    data = pd.DataFrame({"respondent": person, "task": row // 3, "alt": row % 3 + 1})
    data["opt_out"] = (data.alt == 3) * 1
    data["price"] = rng.choice([1.0, 2, 3], len(row)) * (1 - data.opt_out)
    data["steel"] = rng.integers(0, 2, len(row)) * (1 - data.opt_out)
    data["colour"] = rng.choice(["black", "red", "white"], len(row))
    data["colour"] = data.colour.mask(data.opt_out == 1)
    data["student"] = (person % 3 == 0) * 1
    data["w"] = rng.uniform(0.5, 2, n)[person]
    x = data[["price", "steel", "opt_out"]].to_numpy()
    utility = (x * tastes(kind, n, rng)[person]).sum(axis=1) + rng.gumbel(size=len(row))
    data["choice"] = (utility.reshape(-1, 3).argmax(axis=1).repeat(3) == row % 3) * 1
    return data


@cache
def logit(formula=FORMULA, **keywords):
    return smc.ConditionalLogit.from_formula(formula, survey(), **IDS, **keywords).fit()


def long_market(data):
    people = data.groupby("respondent")[["student", "w"]].first().reset_index()
    rows = pd.DataFrame(X, columns=["price", "steel", "opt_out"]).assign(alt=[1, 2, 3])
    return people.merge(rows, how="cross").assign(task=1)


def test_every_form_of_table_gives_the_logit(tmp_path):
    res = logit()
    named = PRODUCTS.rename_axis("name").reset_index()
    named.rename(columns=str.title).to_csv(tmp_path / "a.csv", index=False, sep=";")
    PRODUCTS.to_csv(tmp_path / "b.csv")
    with_none = PRODUCTS.reindex(["plain", "none", "fine"])
    forms = [PRODUCTS, named, named.to_dict("list"), named.to_dict("records")]
    forms += [PRODUCTS.to_dict("index"), PRODUCTS.to_dict(), with_none]
    forms += [with_none.fillna(9).assign(opt_out=[0, 1, 0])]
    for products in [*forms, tmp_path / "a.csv", tmp_path / "b.csv"]:
        market = simulate_market(res, products)
        assert market.index.tolist() == ["plain", "fine", "none"]
        assert_allclose(market.share, softmax(X @ res.params))
    forced = simulate_market(res, PRODUCTS, opt_out=False)
    assert_allclose(forced.share, softmax(X[:2] @ res.params))


def test_covariates_weights_and_groups_match_shares():
    res = logit(FORMULA + " + price:student + opt_out:student", weights="w", alt="alt")
    rows = long_market(survey())
    assert_allclose(simulate_market(res, PRODUCTS), res.shares(rows, 0.05), rtol=1e-6)
    market = simulate_market(res, PRODUCTS, by="student", alpha=0.1)
    for student, own in rows.groupby("student"):
        assert_allclose(market.loc[student], res.shares(own, 0.1), rtol=1e-6)
    everyone = simulate_market(res, PRODUCTS.assign(student=1), alpha=0.1)
    assert_allclose(everyone, market.loc[1], rtol=1e-6)


def test_a_respondent_counts_once():
    data = survey().query("student == 0 or task % 8 < 2")
    model = smc.ConditionalLogit.from_formula(FORMULA + "+ price:student", data, **IDS)
    res = model.fit()
    want = res.predict(long_market(data)).to_numpy().reshape(-1, 3).mean(axis=0)
    assert_allclose(simulate_market(res, PRODUCTS).share, want)


def test_demand_changes_one_product_at_a_time(pyplot):
    res = logit()
    demand = simulate_market(res, PRODUCTS, vary={"price": [1, 2, 4]})
    assert demand.index.names == ["product", "price"]
    assert len(demand) == 6
    for (product, price), row in demand.iterrows():
        changed = PRODUCTS.copy()
        changed.loc[product, "price"] = price
        assert_allclose(row, simulate_market(res, changed).loc[product])
    assert "from 1 to 3, so the shares at 4.0 are" in repr(
        pickle.loads(pickle.dumps(demand))
    )
    assert type(demand.loc["fine"]) is pd.DataFrame
    assert_allclose(demand.plot().axes[0].lines[1].get_ydata(), demand.share["fine"])
    market = simulate_market(res, PRODUCTS.set_axis([r"$\x$", "_b"]), by="student")
    figure = market.plot()
    figure.canvas.draw()
    assert_allclose([bar.get_width() for bar in figure.axes[0].patches], market.share)


def test_an_unmarked_opt_out_and_labelled_alternatives():
    data = survey().drop(columns="opt_out")
    data["alt"] = data.alt.map({1: "plain", 2: "fine", 3: "none"})
    res = smc.ConditionalLogit.from_formula(
        "choice ~ price + steel | 1", data, alt="alt", **IDS
    ).fit()
    rows = long_market(data).iloc[:3].assign(alt=["plain", "fine", "none"])
    assert_allclose(simulate_market(res, PRODUCTS).share, res.predict(rows))
    reverse = PRODUCTS.rename_axis("alt").iloc[::-1].reset_index()
    assert_allclose(simulate_market(res, reverse).share[rows.alt], res.predict(rows))
    with pytest.raises(ChoiceDataError, match="must say which of 'fine', 'plain'"):
        simulate_market(res, PRODUCTS.reset_index(drop=True))


def test_latent_classes_use_the_posteriors():
    data = survey("classes")
    res = smc.LatentClassMNL.from_formula(
        FORMULA, data, n_classes=2, membership="student", **IDS
    ).fit(n_starts=3)
    by_class = softmax(X @ res.class_params.to_numpy(), axis=0).T
    own = res.posterior().to_numpy() @ by_class
    assert_allclose(simulate_market(res, PRODUCTS).share, own.mean(axis=0))
    halves = pd.Series(np.arange(60) // 30, name="half")
    assert_allclose(
        simulate_market(res, PRODUCTS, by=halves).share[1], own[30:].mean(0)
    )
    assert_allclose(simulate_market(res, PRODUCTS, by="class").share, by_class.ravel())


def test_a_mixed_logit_conditions_on_the_choices():
    data = survey("normal", 40)
    model = smc.MixedLogit.from_formula(FORMULA, data, random={"steel": "n"}, **IDS)
    res = model.fit()
    grid = np.linspace(-6, 6, 401)
    beta = np.tile(res.params.iloc[:3], (len(grid), 1))
    beta[:, 1] += res.params["sd.steel"] * grid
    x = data[["price", "steel", "opt_out"]].to_numpy().reshape(40, 8, 3, 3)
    chosen = softmax(x @ beta.T, axis=2).reshape(-1, len(grid))[data.choice == 1]
    weights = chosen.reshape(40, 8, -1).prod(axis=1) * np.exp(-(grid**2) / 2)
    own = weights @ softmax(beta @ X.T, axis=1) / weights.sum(axis=1, keepdims=True)
    market = simulate_market(res, PRODUCTS, by="student")
    assert_allclose(market.share[1], own[::3].mean(axis=0), atol=3e-4)


@pytest.mark.filterwarnings("ignore")
def test_bayes_uses_the_draws_of_individuals(monkeypatch):
    monkeypatch.setattr("statsmodels_choice.conjoint._market_shares._CHUNK_CELLS", 9000)
    model = smc.HierarchicalBayesLogit.from_formula(FORMULA, survey("normal"), **IDS)
    res = model.fit(n_iter=400, chains=1)
    draws = res.core.record.details.posterior.individual_draws.astype(float)
    own = softmax(np.einsum("jk,nkr->nrj", X, draws), axis=2)
    market = simulate_market(res, PRODUCTS)
    assert_allclose(market.share, own.mean(axis=(0, 1)), rtol=1e-5)
    variance = own.mean(axis=0).var(axis=0, ddof=1) + own.var(0, ddof=1).mean(0) / 60
    assert_allclose(market.se**2, variance, rtol=1e-4)


def test_individual_fits_and_segments():
    data = survey("normal")
    model = smc.ConditionalLogitFirth.from_formula(FORMULA, data, **IDS)
    res = model.fit_individual()
    own = pd.DataFrame(softmax(res.individual_params.to_numpy() @ X.T, axis=1))
    market = simulate_market(res, PRODUCTS)
    assert_allclose(market[["share", "se"]].T, [own.mean(), own.sem()])

    segments = smc.fit_segments(logit().model, "student")
    each = [simulate_market(segments[k], PRODUCTS) for k in (0, 1)]
    assert_allclose(simulate_market(segments, PRODUCTS, by="class"), np.vstack(each))
    market = simulate_market(segments, PRODUCTS)
    assert_allclose(market.share, (2 * each[0].share + each[1].share) / 3)
    assert_allclose(market.se, np.hypot(2 * each[0].se, each[1].se) / 3)


@pytest.mark.parametrize("response", ["maxdiff", "best-worst"])
def test_all_items_of_a_maxdiff_study(response):
    rng = np.random.default_rng(0)
    items = [f"item {i:02}" for i in range(60)]
    shown = np.argsort(rng.random((900, 60)), axis=1)[:, :4]
    utility = shown / 50 + rng.gumbel(size=shown.shape)
    y = (utility == utility.max(1)[:, None]) * 1 - (utility == utility.min(1)[:, None])
    data = {"y": y.ravel(), "item": np.take(items, shown.ravel())}
    data = pd.DataFrame(data).assign(task=np.arange(3600) // 4)
    model = smc.ConditionalLogit.from_formula(
        "y ~ item", data, groups="task", response=response
    )
    res = model.fit()
    market = simulate_market(res, items)
    assert market.index.tolist() == items
    assert_allclose(market.share, softmax([0, *res.params]))


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"colour": None}, {}, "lacks 'colour'"),
        ({"colour": ["red", "whit"]}, {}, "Did you mean 'white'"),
        ({"litres": [1, 2]}, {}, "'litres', which the model does not use"),
        ({"price": None, "prize": [1, 2]}, {}, "Did you mean 'price'"),
        ({"price": [1, np.nan]}, {}, "'price' is missing for the product 'fine'"),
        ({"price": ["$1", "$2"]}, {}, "must hold numbers"),
        ({"name": ["a", "a"]}, {}, "Several products are called 'a'"),
        ({}, {"by": "class"}, "needs latent classes"),
        ({}, {"by": "studnet"}, "Did you mean 'student'"),
        ({}, {"by": "steel"}, "within"),
        ({}, {"vary": {"prize": [1]}}, "Did you mean 'price'"),
        ({}, {"vary": {"colour": ["blue"]}}, "no level 'blue'"),
    ],
)
def test_refusals(change, options, message):
    products = PRODUCTS.assign(colour="red").assign(**change).dropna(axis=1, how="all")
    with pytest.raises(ValueError, match=message):
        simulate_market(logit(FORMULA + " + colour"), products, **options)


def test_saved_results_and_missing_groups():
    res = logit()
    res.save(file := io.BytesIO())
    loaded = smc.load(io.BytesIO(file.getvalue()))
    assert_allclose(simulate_market(loaded, PRODUCTS), simulate_market(res, PRODUCTS))
    with pytest.warns(ChoiceDataWarning, match="missing for 58 respondents"):
        simulate_market(loaded, PRODUCTS, by=pd.Series(["a", "b"]))
    loaded.remove_data()
    with pytest.raises(ValueError, match="without remove_data"):
        simulate_market(loaded, PRODUCTS)


def test_one_product_against_none():
    """No set shows two prices, and yet price is an attribute."""
    data = survey().query("alt != 2").copy()
    data["choice"] = data.choice.mask(data.alt == 3, 1 - data.choice.shift()).astype(
        int
    )
    data["price"] = data.price.mask(data.opt_out == 1)
    res = smc.ConditionalLogit.from_formula(FORMULA, data, **IDS).fit()
    market = simulate_market(res, {"price": 1, "steel": 0})
    assert_allclose(market.share, softmax(X[[0, 2]] @ res.params))


def test_a_series_by_row_is_not_read_as_one_by_respondent():
    data = survey()
    model = smc.ConditionalLogit.from_formula(
        FORMULA + " + price:student", data[data.respondent >= 5], **IDS
    )
    res = model.fit()
    by_person = data.groupby("respondent").student.first()
    want = simulate_market(res, PRODUCTS, by="student")
    for by in (data.student, by_person, by_person.rename_axis(None)):
        assert_allclose(simulate_market(res, PRODUCTS, by=by), want)


def fit_classes(data):
    model = smc.LatentClassMNL.from_formula(FORMULA, data, n_classes=2, **IDS)
    return model.fit(start_params=[-1, 1, -2, -0.5, -1.5, -1, 0.4])


def fit_mixed(data):
    return smc.MixedLogit.from_formula(
        FORMULA, data, random={"steel": "n"}, **IDS
    ).fit()


def fit_bayes(data):
    model = smc.HierarchicalBayesLogit.from_formula(FORMULA, data, **IDS)
    return model.fit(n_iter=500, chains=1)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("kind", "fit"),
    [("classes", fit_classes), ("normal", fit_mixed), ("normal", fit_bayes)],
)
def test_limits_cover_the_share_in_the_population(kind, fit):
    everyone = tastes(kind, 400_000, np.random.default_rng(0))
    truth = softmax(everyone @ X.T, axis=1).mean(axis=0)
    covered = []
    for seed in range(40 if fit is fit_bayes else 60):
        res = fit(survey(kind, 100, seed=seed))
        for by in (None, "student"):
            market = simulate_market(res, PRODUCTS, by=by).iloc[-3:]
            covered.append((market.ci_lower < truth) & (truth < market.ci_upper))
    assert 0.91 < np.mean(covered) < 0.99
