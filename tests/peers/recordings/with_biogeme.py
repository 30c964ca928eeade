"""python -m tests.peers.recordings.with_biogeme"""

from biogeme import models
from biogeme.biogeme import BIOGEME
from biogeme.database import Database
from biogeme.expressions import Beta, Variable, exp, log
from biogeme.nests import (
    NestsForCrossNestedLogit,
    NestsForNestedLogit,
    OneNestForCrossNestedLogit,
    OneNestForNestedLogit,
)
from biogeme.parameters import Parameters
from biogeme.results_processing import EstimateVarianceCovariance

from ..datasets import MODES, travel
from . import write

AIR, TRAIN, BUS, CAR = ALTS = range(len(MODES))
CHOICE = Variable("chosen")


def database():
    data = travel()
    wide = data.pivot(index="set", columns="alt", values=["cost", "wait", "time"])
    wide.columns = [f"{name}_{MODES.index(mode)}" for name, mode in wide.columns]
    chosen = data[data.choice == 1].set_index("set")
    wide = wide.assign(chosen=chosen.alt.map(MODES.index), group=chosen.group)
    return Database("travel", wide.reset_index(drop=True))


def beta(name, start=0, lower=None, upper=None):
    return Beta(name, start, lower, upper, 0)


def constant(j):
    return 0 if j == CAR else beta(MODES[j])


def utilities():
    return {
        j: constant(j)
        + beta("cost") * Variable(f"cost_{j}")
        + beta("wait") * Variable(f"wait_{j}")
        for j in ALTS
    }


def nests():
    ground = OneNestForNestedLogit(1 / beta("lambda", 1, 0.05), [TRAIN, BUS, CAR])
    tree = NestsForNestedLogit(list(ALTS), (ground,))
    return models.lognested(utilities(), None, tree, CHOICE)


def crossed():
    mu = 1 / beta("lambda", 0.8, 0.05)
    alpha = beta("alpha", 0.5, 0.001, 0.999)
    shares = [{BUS: 1, TRAIN: alpha}, {CAR: 1, TRAIN: 1 - alpha}]
    both = tuple(OneNestForCrossNestedLogit(mu, one) for one in shares)
    tree = NestsForCrossNestedLogit(list(ALTS), both)
    return models.logcnl(utilities(), dict.fromkeys(ALTS, 1), tree, CHOICE)


def scale():
    factor = exp(beta("scale") * Variable("group"))
    return models.loglogit(
        {j: factor * v for j, v in utilities().items()}, None, CHOICE
    )


def nonlinear():
    power = beta("power", 0.5)
    curved = {
        j: v + beta("b_time") * (exp(power * log(Variable(f"time_{j}"))) - 1) / power
        for j, v in utilities().items()
    }
    return models.loglogit(curved, None, CHOICE)


def regret():
    """Biogeme has no regret model, so this is Chorus's formula in its expressions."""

    def of(i):
        return sum(
            log(1 + exp(beta(x) * (Variable(f"{x}_{j}") - Variable(f"{x}_{i}"))))
            for x in ("cost", "wait")
            for j in ALTS
            if j != i
        )

    return models.loglogit({i: -of(i) for i in ALTS}, None, CHOICE)


def fit(model):
    # The Hessian of cross-nests takes too long to compile.
    has_hessian = model is not crossed
    estimator = BIOGEME(
        database(),
        model(),
        parameters=Parameters(),
        generate_html=False,
        generate_yaml=False,
        save_iterations=False,
        tolerance=1e-8,
        max_iterations=100 if has_hessian else 500,
        calculating_second_derivatives="analytical" if has_hessian else "never",
        optimization_algorithm="automatic" if has_hessian else "simple_bounds_BFGS",
    )
    estimator.model_name = model.__name__
    res = estimator.estimate()
    hessian = EstimateVarianceCovariance.RAO_CRAMER
    params = res.get_beta_values()
    found = {"llf": res.final_log_likelihood, "params": params}
    if has_hessian:
        found["bse"] = {
            name: res.get_parameter_std_err(name, hessian) for name in params
        }
    return found


fits = {}
for model in (regret, scale, nonlinear, nests, crossed):
    fits[model.__name__] = fit(model)
    # Compiling takes minutes, so keep what is done.
    write(__file__, "biogeme", fits)
