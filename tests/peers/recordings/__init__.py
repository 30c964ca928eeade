"""Each script here writes the JSON file of its name; see docs/contributing.md."""

import json
from importlib.metadata import version
from pathlib import Path


def write(script, package, fits):
    """Save the fits beside their script, with the version of the peer."""
    record = {"versions": {package: version(package)}, "fits": fits}
    text = json.dumps(record, indent=1, default=float)
    Path(script).with_suffix(".json").write_text(text + "\n", "utf-8")
