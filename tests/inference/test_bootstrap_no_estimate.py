"""The bootstrap gives no number for a parameter that has no estimate."""

from ..effects.test_no_estimate import segment_without


def test_a_stand_in_is_not_resampled():
    _, part, _ = segment_without("c")
    found = part.bootstrap(5)
    assert part.params.isna().sum() == 1
    assert found.summary_frame().isna().all(axis=1).equals(part.params.isna())
    assert found.n_failed == 0
