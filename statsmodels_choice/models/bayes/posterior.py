"""From finished chains to the record of a fit."""

from typing import Any

import numpy as np
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from ..._messages import listing
from ..._typing import Floats
from ...data.plain import pack_index
from ...estimation.gibbs import Chain
from ...estimation.task import Note, announce
from ...exceptions import InferenceWarning
from ...inference.chains import effective_size, rhat
from ..record import Record

_POOR_RHAT, _POOR_SIZE, _SMALL_SIZE = 1.05, 100, 400


def _mixing_notes(names: list[str], rhats: Floats, sizes: Floats) -> list[Note]:
    poor = ~((rhats <= _POOR_RHAT) & (sizes >= _POOR_SIZE))
    if poor.any():
        worst = [names[i] for i in np.argsort(sizes) if poor[i]]
        text = (
            f"The chains have not converged for {listing(worst)}: R-hat is up to "
            f"{rhats.max():.3f} (at most {_POOR_RHAT} will do) and the effective "
            "sample "
            f"size down to {sizes.min():.0f} (at least {_POOR_SIZE}). Raise n_iter."
        )
        return [Note(text, ConvergenceWarning)]
    if sizes.min() < _SMALL_SIZE:
        text = (
            f"Some effective sample sizes are under {_SMALL_SIZE}, so limits are "
            "rough. "
            "Raise n_iter for final results."
        )
        return [Note(text)]
    return []


def _prior_notes(model: Any, means: Floats, variances: Floats, n: int) -> list[Note]:
    """Say where the prior's scale, and not the choices, sets a variance."""
    prior, names = model._prior, np.array(model._random_names)
    share = np.diag(prior.scale) / (variances * max(n + prior.df - len(names) - 1, 1))
    spread = model._sample.spread
    odd = ((spread > 5) & (share > 0.05)) | ((spread < 0.3) & (np.abs(means) > 5))
    if odd.any() and model._default_scale:
        text = (
            "The default prior suits attributes that differ by about one. "
            f"{listing(names[odd])} is in much larger or smaller numbers, so the prior "
            "distorts its variance and the other estimates. Rescale it, or set "
            "priors={'scale': ...}."
        )
        return [Note(text, InferenceWarning)]
    if (share > 0.2).any():
        text = (
            f"The variance of {listing(names[share > 0.2])} owes much to the prior. "
            "Compare a fit with a smaller priors={'scale': ...}."
        )
        return [Note(text)]
    return []


def record(model: Any, chains: list[Chain], basis: Floats) -> Record:
    """Pool the chains; `basis` maps traits to those that the sampler saw."""
    deltas = basis @ np.array([chain.deltas for chain in chains]).swapaxes(2, 3)
    sigmas, schedule = np.array([chain.sigmas for chain in chains]), chains[0].schedule
    draws, after = model._packed(deltas, sigmas), schedule.n_iter - schedule.burn
    flat = draws.reshape(-1, draws.shape[2])
    rhats, sizes = (
        np.array([f(one.T) for one in draws.T]) for f in (rhat, effective_size)
    )
    means = np.array([chain.mean for chain in chains])
    within = np.mean([chain.squares for chain in chains], axis=0) / after
    mixing = _mixing_notes(model._names, rhats, sizes)
    variances = np.diag(sigmas.mean(axis=(0, 1)))
    notes = model._data_notes() + mixing
    notes += _prior_notes(model, means.mean(axis=(0, 2)), variances, means.shape[2])
    announce(notes)
    cov, data = np.cov(flat.T), model._data
    return Record(
        params=flat.mean(axis=0),
        held=np.full(len(cov), np.nan),
        on_bound=np.zeros(len(cov), dtype=bool),
        cov=cov,
        model_cov=cov,
        llf=np.nan,
        objective=np.nan,
        cov_type="posterior",
        clusters=None,
        n_clusters=None,
        cluster_name=None,
        retvals={"converged": not any(note.category for note in mixing)},
        settings=schedule._asdict(),
        notes=[note.text for note in notes],
        extras={
            "draws": draws,
            "rhat": rhats,
            "ess": sizes,
            "respondents": pack_index(data.people.labels),
            "individual_mean": means.mean(axis=0).T,
            "individual_sd": np.sqrt(within + means.var(axis=0)).T,
            "individual_draws": np.vstack([chain.individuals for chain in chains]).T,
            "acceptance": np.mean([chain.accepted for chain in chains], axis=0) / after,
            "mean_traits": data.traits.mean(axis=0),
        },
    )
