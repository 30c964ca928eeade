"""Studies A and B of Prior's thesis, against the simulated number of segments."""

import runpy
from pathlib import Path

import pytest

EXAMPLE = Path(__file__).parents[2] / "examples" / "segment_counts.py"


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")  # One short chain is warned about.
@pytest.mark.parametrize(("study", "truth"), [("A", 4), ("B, disc", 1), ("B, ring", 1)])
def test_prediction_strength_is_right_in_most_samples(study, truth):
    # At the thesis's ten tasks, study A lies on the threshold: see docs/conjoint.md.
    counts = runpy.run_path(str(EXAMPLE))["counts"]
    found = [counts(study, seed, False, tasks=20)[0][-1] for seed in range(10)]
    assert found.count(truth) > len(found) / 2
