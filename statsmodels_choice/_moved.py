"""Module paths of earlier releases, which pickles and scripts may still name."""

from __future__ import annotations

import importlib
import sys
from types import ModuleType

# Each old path, and the modules that now hold its names.
_MOVED = {
    # Paths of 0.2.0.
    "conjoint.comparison": "conjoint._comparison",
    "conjoint.criteria": "conjoint._criteria",
    "conjoint.designs": "conjoint._designs",
    "conjoint.files.choicemodelr": "conjoint._files.choicemodelr",
    "conjoint.files.joining": "conjoint._files.joining",
    "conjoint.files.qualtrics": "conjoint._files.qualtrics",
    "conjoint.power": "conjoint._criteria",
    "conjoint.segmentation": "conjoint._segmentation",
    "conjoint.segments": "conjoint._segment",
    "conjoint.validation": "conjoint._validation",
    "data.reshape": "_tools.prepare_data",
    "data.weighting": "_tools.prepare_data",
    "effects.market": "_effects.market",
    "estimation.chains": "_bayes.estimator",
    "estimators.separation": "_estimation.separation",
    "inference.bootstrap": "_inference.bootstrap",
    "inference.comparison": "_inference.comparison",
    "inference.heterogeneity": "_firth.individual_results",
    "inference.lrtest": "_inference.lrtest",
    "inference.prediction": "_inference.wald",
    "inference.profiling.intervals": "_profile.intervals",
    "inference.profiling.pade": "_profile.pade",
    "inference.profiling.region": "_profile.region",
    "inference.profiling.sources": "_profile.inputs",
    "inference.segments": "_inference.segment_profiles",
    "models.base": "_base.model",
    "models.bayes": "_bayes.model",
    "models.checking": "_tools.check_data",
    "models.firth": "_firth.model",
    "models.fitting": "_base.model",
    "models.individual": "_firth.model",
    "models.latent": "_latent.model",
    "models.logit": "_logit.model",
    "models.mixed": "_mixed.model",
    "models.nested": "_logit.model",
    "models.regret": "_logit.regret_model",
    "models.segments": "_tools.fit_segments",
    "models.selection": "_latent.selection",
    "models.separation": "_tools.check_data",
    "models.simulate": "_tools.simulate",
    "pathmox.model": "pathmox._model",
    "pathmox.node": "pathmox._tree",
    "pathmox.storage": "pathmox._storage",
    "pathmox.tree": "pathmox._tree",
    "pathmox.two_segments": "pathmox._two_segments",
    "results.base": "_base.results",
    "results.bayes": "_bayes.results",
    "results.individual": "_firth.individual_results",
    "results.latent": "_latent.results",
    "results.logit": "_logit.model _firth.model",
    "results.mixed": "_mixed.results",
    "results.panel": "_base.results _mixed.results",
    "results.regret": "_logit.regret_model",
    "results.segments": "_tools.fit_segments",
    "results.storage": "_base.storage",
    "results.tables": "_base.tables",
    "rules.base": "_rules.base",
    "rules.nests": "_rules.nests",
    "rules.regret.rule": "_rules.regret",
    "rules.setting": "_rules.base",
    # Paths of 0.1.0.
    "models.storage": "_base.storage",
    "models.results": "_base.results",
    "models.record": "_estimation.record",
    "models.panel": "_base.results _mixed.results _base.model",
    "models.bayes.model": "_bayes.model",
    "models.bayes.results": "_bayes.results",
    "models.individual.heterogeneity": "_firth.individual_results",
    "models.individual.results": "_firth.individual_results",
    "models.latent.model": "_latent.model",
    "models.latent.results": "_latent.results",
    "models.latent.selection": "_latent.selection",
    "models.mixed.model": "_mixed.model",
    "models.mixed.population": "_base.results _mixed.results",
    "models.mixed.results": "_mixed.results",
    "models.regret.attributes": "_logit.regret_model",
    "models.regret.model": "_logit.regret_model",
    "models.regret.results": "_logit.regret_model",
    "inference.chains": "_bayes.estimator",
}


def _package(path: str) -> ModuleType:
    """Return the package at a path, and make an empty one if it no longer exists."""
    if path not in sys.modules:
        _register(path, ModuleType(path))
    return sys.modules[path]


def _register(path: str, module: ModuleType) -> None:
    parent, _, name = path.rpartition(".")
    setattr(_package(parent), name, module)
    sys.modules[path] = module


def install() -> None:
    """Make every old path importable."""
    for old, homes in _MOVED.items():
        path = f"{__package__}.{old}"
        module = ModuleType(path)
        for home in homes.split():
            names = vars(importlib.import_module(f".{home}", __package__))
            vars(module).update({k: v for k, v in names.items() if k[0] != "_"})
        _register(path, module)
