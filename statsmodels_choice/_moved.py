"""Module paths of earlier releases, which pickles and scripts may still name."""

import importlib
import sys
import types

# Each old path, and the modules that now hold its names.
_MOVED = {
    "models.storage": "results.storage",
    "models.results": "results.base",
    "models.record": "core.record",
    "models.panel": "results.panel models.base",
    "models.bayes.model": "models.bayes",
    "models.bayes.results": "results.bayes",
    "models.individual.heterogeneity": "inference.heterogeneity",
    "models.individual.results": "results.individual",
    "models.latent.model": "models.latent",
    "models.latent.results": "results.latent",
    "models.latent.selection": "models.selection",
    "models.mixed.model": "models.mixed",
    "models.mixed.population": "results.panel",
    "models.mixed.results": "results.mixed",
    "models.regret.attributes": "models.regret",
    "models.regret.model": "models.regret",
    "models.regret.results": "results.regret",
    "inference.chains": "estimation.chains",
}


def install() -> None:
    """Make every old path importable."""
    for old, homes in _MOVED.items():
        first, *more = (
            importlib.import_module(f".{n}", __package__) for n in homes.split()
        )
        path, module = f"{__package__}.{old}", first
        if more:
            module = types.ModuleType(path)
            for source in (first, *more):
                vars(module).update(
                    {k: v for k, v in vars(source).items() if k[0] != "_"}
                )
        sys.modules[path] = module
        parent, _, name = path.rpartition(".")
        setattr(sys.modules[parent], name, module)
