"""The normal mixture of logits, by Gibbs sampling."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..._keywords import explains_keywords
from ..._messages import check_count
from ..._random import generator, streams
from ..._typing import Floats, Seed
from ...data.blocks.layout import canonical, pooled_blocks
from ...data.dataset import ChoiceData
from ...estimation import gibbs, jobs
from ...estimation.plain_logit import pooled_logit
from ...estimation.sample import Sample
from ...exceptions import ChoiceDataError
from ...kernels.draws import common_draws, power_of_two
from ..mixed.layout import MAX_RANDOM
from ..mixed.population import PopulationModel
from .posterior import record
from .priors import read_priors
from .results import HierarchicalBayesLogitResults, NoLikelihoodError

KEPT_DRAWS, KEPT_INDIVIDUALS = 2_000, 400
MAX_KEPT = 2**27
"""The most numbers in the kept draws of the population."""
_INDIVIDUAL_CELLS = 2**24


@explains_keywords
class HierarchicalBayesLogit(PopulationModel):
    """A logit whose coefficients are normal over respondents, with priors.

    Respondent q has coefficients β_q ~ N(Δ z_q, Σ), where z_q holds an intercept and
    any covariates. Σ is inverse Wishart, and Δ given Σ is normal.

    Parameters
    ----------
    endog, exog, **kwargs
        As for `ConditionalLogit`, but without sampling weights. `from_formula` takes
        the options below too.
    correlated : bool, default True
        Whether Σ is full or diagonal.
    covariates : str or array_like, optional
        Respondents' traits that shift the mean: a formula such as ``"income + age"``
        or, with arrays, a row for each row of `exog`.
    priors : dict, optional
        ``df`` (k + 3) and ``scale`` (df times the identity) of the inverse Wishart;
        ``mean`` (0) and ``precision`` (0.01) of the population mean, whose prior
        covariance is Σ / precision. ``scale`` and ``mean`` may be a number or a value
        per column, and ``scale`` a matrix. Covariates are standardised for the prior.

    Notes
    -----
    Parameters are named ``price`` (the mean, where covariates are zero),
    ``price:income``, ``sd.price`` and ``corr.time:price``.

    The default scale suits attributes that differ by about one within a set.

    References
    ----------
    Rossi, Allenby and McCulloch, "Bayesian statistics and marketing".
    """

    results_class = HierarchicalBayesLogitResults

    @classmethod
    def _traits(cls, own: dict[str, Any]) -> Any:
        return "1" if own.get("covariates") is None else own["covariates"]

    @classmethod
    def _adjust(cls, data: ChoiceData, mean_weight: float | None = None) -> ChoiceData:
        if data.weights is not None or (data.panel is None and data.freq is not None):
            raise ChoiceDataError(
                "A posterior has no place for sampling weights, or for counts of "
                "respondents. Leave them out, and model what the sampling depends on "
                "with covariates=; or use MixedLogit."
            )
        return data

    def _configure(
        self,
        correlated: bool = True,
        covariates: Any = None,
        priors: Mapping[str, Any] | None = None,
    ) -> None:
        design = self._spec.design
        columns, traits = design.names, design.trait_names
        if not isinstance(correlated, bool | np.bool_):
            raise TypeError(f"correlated must be True or False, not {correlated!r}.")
        if traits[:1] != ["Intercept"]:
            raise ValueError(
                "covariates must keep their intercept. Remove the 0 or -1."
            )
        if len(columns) > MAX_RANDOM:
            raise ValueError(
                f"The model has {len(columns):,} terms; the limit is {MAX_RANDOM}."
            )
        self.correlated, self._random_names = bool(correlated), columns
        self._prior = prior = read_priors(priors, columns, len(traits), not correlated)
        self._default_scale = "scale" not in (priors or {})
        plain = {"mean": prior.mean[:, 0], "df": prior.df, "precision": prior.precision}
        plain["scale"] = prior.scale
        self._own |= {"covariates": None, "priors": {k: plain[k] for k in priors or {}}}
        self._pairs = np.tril_indices(len(columns) if correlated else 0, -1)
        self._names = [
            *columns,
            *(f"{name}:{trait}" for trait in traits[1:] for name in columns),
            *(f"sd.{name}" for name in columns),
            *(
                f"corr.{columns[a]}:{columns[b]}"
                for a, b in zip(*self._pairs, strict=True)
            ),
        ]

    def _lay_out(self, data: ChoiceData) -> Sample:
        # A chain amplifies differences in rounding until they are Monte Carlo noise.
        sample = super()._lay_out(data)
        cohorts = [
            replace(c, blocks=[*map(canonical, c.blocks)]) for c in sample.cohorts
        ]
        return replace(sample, blocks=pooled_blocks(data, cohorts), cohorts=cohorts)

    def _objective(self, sample: Sample, params: Floats, order: int = 0) -> Any:
        raise NoLikelihoodError("a log-likelihood or its derivatives")

    _own_loglikes = _own_scores = _objective

    def _packed(self, deltas: Floats, sigmas: Floats) -> Floats:
        """Turn draws (..., Z, K) and (..., K, K) into parameter vectors."""
        sd, (a, b) = np.sqrt(np.diagonal(sigmas, axis1=-2, axis2=-1)), self._pairs
        corr = sigmas[..., a, b] / sd[..., a] / sd[..., b]
        return np.concatenate([deltas.reshape(*sd.shape[:-1], -1), sd, corr], axis=-1)

    def _unpacked(self, params: Floats) -> tuple[Floats, Floats]:
        """Return means (S, Z, K) and Cholesky factors (S, K, K) of S vectors."""
        params, (k, z), (a, b) = (
            np.atleast_2d(params),
            self._prior.mean.shape,
            self._pairs,
        )
        deltas, sd, values = np.split(params, [z * k, z * k + k], axis=1)
        corr = np.tile(np.eye(k), (len(params), 1, 1))
        corr[:, a, b] = corr[:, b, a] = values
        try:
            root = sd[:, :, None] * np.linalg.cholesky(corr)
        except np.linalg.LinAlgError:
            raise ValueError(
                "The corr. parameters are not a positive definite correlation matrix."
            ) from None
        return deltas.reshape(-1, z, k), root

    def _population(self, params: Floats, at_least: int) -> Floats:
        n, params = power_of_two(at_least), np.atleast_2d(params)
        if len(params) > 1:  # Each draw of tastes comes from another of the posterior.
            params = params[np.arange(n) * len(params) // n]
        deltas, root = self._unpacked(params)
        normal = common_draws(("normal",) * root.shape[1], n)[1:]
        out = np.broadcast_to(deltas, (n, *deltas.shape[1:])).copy()
        out[:, 0] += (root @ normal.T[:, :, None])[:, :, 0]
        return np.ascontiguousarray(out.transpose(1, 2, 0))

    def _mean_coefficients(self, params: Floats) -> Floats:
        k, z = self._prior.mean.shape
        return np.atleast_2d(params)[:, : z * k].mean(axis=0).reshape(z, k)

    def _log_chances(
        self, data: ChoiceData, sample: Sample, params: Floats, rng: np.random.Generator
    ) -> Floats:
        (delta,), (root,) = self._unpacked(params)
        normal = rng.standard_normal((len(data.people), len(root)))
        return data.utilities(data.traits @ delta + normal @ root.T)

    @property
    def priors(self) -> dict[str, Any]:
        """The priors in use, defaults included."""
        prior, names = self._prior, self._random_names
        return {
            "mean": pd.Series(prior.mean[:, 0], names),
            "precision": prior.precision,
            "df": prior.df,
            "scale": pd.DataFrame(prior.scale, names, names),
        }

    def _schedule(
        self, n_iter: int, burn: int | None, thin: int | None, chains: int
    ) -> gibbs.Schedule:
        check_count(chains, "chains", 1, 1000)
        check_count(n_iter, "n_iter", 16)
        burn = min(n_iter // 2, max(1000, n_iter // 5)) if burn is None else burn
        check_count(burn, "burn (which n_iter includes)", 0, n_iter - 8)
        after = n_iter - burn
        thin = -(-after // KEPT_DRAWS) if thin is None else thin
        check_count(thin, "thin", 1, after // 8)
        k, z = self._prior.mean.shape
        if (cells := chains * (after // thin) * k * (k + z)) > MAX_KEPT:
            raise ValueError(
                f"The kept draws would be {cells:,} numbers; the limit is "
                f"{MAX_KEPT:,}. Raise thin."
            )
        room = _INDIVIDUAL_CELLS // (k * len(self._data.people))
        each = max(min(max(room, 20), KEPT_INDIVIDUALS) // chains, 1)
        return gibbs.Schedule(n_iter, burn, thin, -(-after // each))

    def fit(
        self,
        n_iter: int = 5_000,
        burn: int | None = None,
        chains: int = 2,
        thin: int | None = None,
        seed: Seed = 0,
        n_jobs: int | None = None,
        progress: bool = False,
    ) -> HierarchicalBayesLogitResults:
        """Sample from the posterior.

        Parameters
        ----------
        n_iter : int, default 5,000
            Sweeps in each chain, burn-in included.
        burn : int, optional
            Sweeps that tune the proposals and are discarded. The default is a fifth
            of `n_iter` but at least 1,000, and at most half.
        chains : int, default 2
            They start far apart.
        thin : int, optional
            Keep every so many draws of the population; by default up to 2,000 a
            chain. Respondents' means and sds use every sweep.
        seed : int, Generator or None, default 0
        n_jobs : int, optional
            Chains to run at once. Results do not depend on it.
        progress : bool, default False
            Whether to show a progress bar.

        Returns
        -------
        HierarchicalBayesLogitResults
        """
        schedule, sample = self._schedule(n_iter, burn, thin, chains), self._sample
        traits = np.asarray(self._data.traits)
        # Standardised traits make the prior the same in any units.
        basis = np.diag(1 / np.append(1.0, traits[:, 1:].std(axis=0)))
        basis[0, 1:] = -traits[:, 1:].mean(axis=0) * np.diag(basis)[1:]
        k, unit = len(sample.root), 1 / sample.spread[:, None]
        pooled = pooled_logit(sample, 4).params

        def started(rng: np.random.Generator) -> gibbs.Chain:
            centre, width = rng.normal(size=(k, 1)), rng.uniform(0.3, 2, (k, 1))
            start = pooled[:, None] + unit * rng.normal(centre, width, (k, len(traits)))
            return gibbs.Chain((traits @ basis).T, self._prior, schedule, start, rng)

        running = [started(rng) for rng in streams(generator(seed), chains)]
        # A bar needs the chains back now and then; the draws are the same either way.
        piece = max(n_iter // 20, 250) if progress else n_iter
        cohorts = sample.cohorts
        with jobs.bar("Sweeps", n_iter * chains, progress) as bar:
            for _ in range(0, n_iter, piece):
                running = jobs.run(
                    lambda chain: chain.run(cohorts, piece), running, n_jobs
                )
                bar.update(sum(chain.done for chain in running) - bar.n)
        return self.results_class(self, record(self, running, basis))
