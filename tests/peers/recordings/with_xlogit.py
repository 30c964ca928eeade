"""python -m tests.peers.recordings.with_xlogit"""

from xlogit import MixedLogit

from ..datasets import yogurt
from . import write

data = yogurt()


def fit(terms, random):
    model = MixedLogit()
    model.fit(
        data[terms],
        data.choice,
        terms,
        data.alt,
        data.set,
        panels=data.id,
        randvars=dict.fromkeys(random, "n"),
        n_draws=1500,
        optim_method="L-BFGS-B",
        num_hess=True,
        verbose=0,
    )
    assert model.convergence
    names = list(map(str, model.coeff_names))
    params = {
        # The sign of a standard deviation has no meaning.
        name: abs(value) if name.startswith("sd.") else value
        for name, value in zip(names, model.coeff_, strict=True)
    }
    bse = dict(zip(names, model.stderr, strict=True))
    return {"llf": model.loglikelihood, "params": params, "bse": bse}


fits = {
    "mixed": fit(["price", "dannon", "yoplait"], ["price", "dannon"]),
    # An error component is a random coefficient on the indicator of its alternatives.
    "components": fit(["price", "leader"], ["leader"]),
}
write(__file__, "xlogit", fits)
