"""Where each class's coefficients stand among the parameters."""

import numpy as np

from ..._typing import Floats, Mask


class Layout:
    """Parameters go class by class, then the shared ones, then membership.

    Attributes
    ----------
    index : ndarray of int, shape (S, K + Z)
        The parameter behind each coefficient; -1 for the last class's membership,
        which is zero.
    spread : ndarray, shape (S (K + Z), parameters)
        The same as a matrix.
    """

    def __init__(
        self, n_classes: int, columns: list[str], shared: Mask, traits: list[str]
    ) -> None:
        self.k, self.shared = len(columns), shared
        self.names: list[str] = []
        self.index = np.full((n_classes, len(columns) + len(traits)), -1)

        def add(rows: int | slice, position: int, name: str) -> None:
            self.index[rows, position] = len(self.names)
            self.names.append(name)

        for s in range(n_classes):
            for j in np.flatnonzero(~shared).tolist():
                add(s, j, f"class{s + 1}:{columns[j]}")
        for j in np.flatnonzero(shared).tolist():
            add(slice(None), j, columns[j])
        for s in range(n_classes - 1):
            for j, name in enumerate(traits, self.k):
                add(s, j, f"membership{s + 1}:{name}")
        self.spread = (self.index.reshape(-1, 1) == np.arange(len(self.names))) * 1.0

    def coefs(self, params: Floats) -> Floats:
        """Return a row of coefficients for each class."""
        return np.append(params, 0.0)[self.index]

    def params(self, coefs: Floats) -> Floats:
        """Undo `coefs`: make the last class the base, and average shared ones."""
        coefs = coefs.copy()
        coefs[:, self.k :] -= coefs[-1, self.k :]
        return coefs.ravel() @ self.spread / self.spread.sum(axis=0)

    def exchangeable(self, free: Mask) -> bool:
        """Tell whether classes can change places without moving a fixed parameter."""
        own = np.append(free, True)[self.index]
        return bool(own[:, self.k :].all() and own[:, : self.k][:, ~self.shared].all())
