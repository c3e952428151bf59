"""Maximising a step function of a direction.

Gradients are zero almost everywhere, so the search compares values a finite step apart. It
works on the whole sphere, and so fixes no coefficient and assumes no sign.
"""

import itertools
from collections.abc import Callable

import numpy as np
from scipy.linalg import null_space

from bunchreg.core.arrays import Floats

Score = Callable[[Floats], float]


def _unit(vector: Floats) -> Floats:
    return vector / np.linalg.norm(vector)


def _gains(value: float, best: float) -> bool:
    """Better by more than rounding, so that a plateau is left the same way in any units."""
    return value > best + 1e-10 * abs(best)


def climb(score: Score, start: Floats, step: float, finest: float) -> Floats:
    """A compass search whose axes turn at each step, so that no ridge can trap it."""
    random = np.random.default_rng(0)
    point, best = start, score(start)
    for _ in range(400):
        if step < finest:
            break
        axes = np.linalg.qr(
            np.column_stack([point, random.normal(size=(len(point), len(point) - 1))])
        )[0].T[1:]
        for axis in itertools.chain(axes, -axes):
            if _gains(value := score(trial := _unit(point + step * axis)), best):
                point, best = trial, value
                break
        else:
            step *= 0.6
    return point


def search(score: Score, start: Floats, size: float, thorough: bool) -> Floats:
    """The best direction, from a guess and a scan of the sphere. `size` is the sample's."""
    width = len(start)
    scan = np.random.default_rng(0).normal(size=(12 * (width - 1) if thorough else width, width))
    trials = [_unit(v) for v in (start, -start, *scan, *-scan)]
    values = np.array([score(trial) for trial in trials])
    leaders = np.argsort(-np.round(values / (np.abs(values).max() or 1), 10), kind="stable")[
        : 3 if thorough else 1
    ]
    found = [
        climb(score, trials[place], 0.4 if thorough else 0.1, 0.2 / np.sqrt(size))
        for place in leaders
        if width > 1
    ]
    best = trials[leaders[0]]
    for point in found:
        best = point if _gains(score(point), score(best)) else best
    return best


class Peak:
    """The shape of a score around its maximum, from which a draw's maximum follows cheaply.

    A draw takes one Newton step with differences over a wide span (Hong, Mahajan and Nekipelov
    2015). If the peak is too flat for that, or the step leaves the span, it climbs instead.
    """

    def __init__(self, score: Score, point: Floats, size: float) -> None:
        self.point, self.span = point, size**-0.25
        self.axes = null_space(point[None]).T
        ahead, behind = self._sides(score)
        self.tilt, centre = ahead - behind, score(point)
        bend = np.diag(2 * centre - ahead - behind)
        for i, j in itertools.combinations(range(len(self.axes)), 2):
            both = sum(
                score(_unit(point + way * self.span * (self.axes[i] + self.axes[j])))
                for way in (1, -1)
            )
            bend[i, j] = bend[j, i] = (2 * centre - both - bend[i, i] - bend[j, j]) / 2
        is_peaked = not len(bend) or np.linalg.eigvalsh(bend)[0] > 0.1 * abs(centre) * self.span**2
        self.inverse = np.linalg.inv(bend) if is_peaked else None

    def _sides(self, score: Score) -> Floats:
        ahead = [score(_unit(self.point + self.span * axis)) for axis in self.axes]
        behind = [score(_unit(self.point - self.span * axis)) for axis in self.axes]
        return np.array([ahead, behind])

    def moved(self, score: Score) -> Floats:
        if self.inverse is not None:
            ahead, behind = self._sides(score)
            step = self.inverse @ (ahead - behind - self.tilt) / 2
            if np.abs(step).max(initial=0) < 2:
                return _unit(self.point + self.span * step @ self.axes)
        return climb(score, self.point, 3 * self.span, self.span / 4)
