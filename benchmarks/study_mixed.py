"""The default mixed logit at the sizes of real studies, against a peer at 500 draws.

The argument names the peer: xlogit (the default) or jaxlogit. Further arguments keep
only the studies whose names contain one of them.
"""

import multiprocessing
import sys
import time
import warnings
from functools import partial

import numpy as np
from harness import best_times, installed, report
from studies import conjoint, travel

import statsmodels_choice as smc

PEER_DRAWS = 500
PEER_SECONDS = 180  # A peer is stopped after this long.
STUDIES = {
    "5,000 people × 10 tasks × 3, 12 terms, 6 random": partial(
        travel, 5000, 10, 3, 12, 6
    ),
    "30,000 single choices of 5, 15 terms, 3 random": partial(
        travel, 30000, 1, 5, 15, 3
    ),
    "1,000 people × 10 tasks × 5, 60 terms, 3 random": partial(
        travel, 1000, 10, 5, 60, 3
    ),
    "A conjoint study of 800 people × 12 tasks × 4, 21 random terms": conjoint,
    "300 people × 30 tasks × 2, 5 random terms": partial(travel, 300, 30, 2, 5, 5),
    "600 people × 3 tasks × 20, 6 terms, 2 random": partial(travel, 600, 3, 20, 6, 2),
}


def xlogit(study):
    from xlogit import MixedLogit

    data, terms, random = study
    model = MixedLogit()
    start = time.perf_counter()
    model.fit(
        data[terms],
        data.choice,
        terms,
        data.alt,
        data.set,
        dict.fromkeys(random, "n"),
        panels=data.id,
        n_draws=PEER_DRAWS,
        verbose=0,
    )
    return time.perf_counter() - start, model.coeff_[: len(terms)]


def jaxlogit(study):
    import jax

    jax.config.update("jax_enable_x64", True)
    from jaxlogit.mixed_logit import ConfigData, MixedLogit

    data, terms, random = study
    model = MixedLogit()
    start = time.perf_counter()
    model.fit(
        data[terms],
        data.choice,
        terms,
        data.alt,
        data.set,
        dict.fromkeys(random, "n"),
        ConfigData(panels=data.id, n_draws=PEER_DRAWS),
        verbose=0,
    )
    return time.perf_counter() - start, np.asarray(model.coeff_)[: len(terms)]


def within_limit(peer, study):
    """Return a peer's seconds and mean coefficients; None if it had to be stopped."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        try:
            return pool.apply_async(peer, [study]).get(PEER_SECONDS)
        except multiprocessing.TimeoutError:
            return None


def ours(study, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        res = study.model(smc.MixedLogit, random=study.random).fit(**options)
    assert res.converged
    return res, len(caught)


def compare(name, study, peer):
    (fast,), ((res, n_warnings),) = best_times(partial(ours, study), repeats=1)
    noise = res.simulation_noise()["ratio"].max()
    accuracy = (
        f"{res.n_draws} draws, noise up to {noise:.2f} standard errors, "
        f"{n_warnings or 'no'} warning"
    )
    case = f"{name}, against {peer.__name__}"
    if (theirs := within_limit(peer, study)) is None:
        measured = (
            f"{fast:.1f} s ({accuracy}); the peer was stopped at {PEER_SECONDS} s"
        )
        report(case, measured, f"over {PEER_SECONDS / fast:.0f}× as fast")
        return
    slow, means = theirs
    gap = (abs(res.params[study.terms] - means) / res.bse[study.terms]).max()
    measured = (
        f"{fast:.1f} s ({accuracy}) and {slow:.0f} s; the means differ by up to "
        f"{gap:.2f} standard errors"
    )
    report(case, measured, f"{slow / fast:.1f}× as fast")


def threads(name, study):
    fits = (partial(ours, study, n_jobs=n) for n in (1, 2))
    (one, two), _ = best_times(*fits, repeats=3)
    measured = f"{two:.1f} s and {one:.1f} s"
    report(f"{name}, two threads against one", measured, f"{one / two:.2f}× as fast")


def main():
    peer, *wanted = sys.argv[1:] or ["xlogit"]
    if not installed(peer):
        return
    for position, (name, make) in enumerate(STUDIES.items()):
        if wanted and not any(text in name for text in wanted):
            continue
        study = make()
        compare(name, study, {"xlogit": xlogit, "jaxlogit": jaxlogit}[peer])
        if position == 0 and peer == "xlogit":
            threads(name, study)


if __name__ == "__main__":
    main()
