"""The oldest versions that the package allows are those that tox tests."""

import re
from pathlib import Path

ROOT = Path(__file__).parents[1]


def versions(file, sign):
    text = (ROOT / file).read_text("utf-8")
    found = re.findall(rf"([\w-]+)(?:\[[\w,]+\])?{sign}([\d.]+)", text)
    return {(name, re.sub(r"(\.0)+$", "", version)) for name, version in found}


def test_tox_installs_every_floor_exactly():
    builders = {"setuptools", "sphinx", "pydata-sphinx-theme"}
    floors = {f for f in versions("pyproject.toml", ">=") if f[0] not in builders}
    assert len(floors) > 10
    assert floors <= versions("tox.ini", "==")
