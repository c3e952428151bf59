"""Sums over pairs of rows, written out as a matrix."""

import numpy as np


def kernel(u, order=2):
    factor = {2: 1, 4: 1 - 7 * u**2 / 3, 6: 1 - 6 * u**2 + 33 * u**4 / 5}[order]
    return (1 - u**2) * factor * (np.abs(u) < 1)


def differences(values):
    return np.subtract.outer(*[np.asarray(values, dtype=float)] * 2)


def direct(a, b, weight):
    weight = weight * ~np.eye(len(a), dtype=bool)
    return np.sum(weight * np.sign(differences(a)) * np.sign(differences(b))) / 2, weight.sum() / 2
