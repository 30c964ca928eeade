"""How often a test on a clustered covariance rejects, if it takes that as known."""

from scipy import special


def true_size(n_clusters: int, q: int, critical: float | None = None) -> float:
    """Return the size of a 5% χ² test of `q` restrictions, by Hotelling's T².

    `critical` is another critical value of the χ² statistic.
    """
    if n_clusters <= q:
        return 1.0
    critical = special.chdtri(q, 0.05) if critical is None else critical
    left = n_clusters - q
    return float(special.fdtrc(q, left, critical * left / (q * (n_clusters - 1))))
