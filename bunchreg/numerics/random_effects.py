"""A censored normal regression in which each level has a normal effect, which is integrated out.

A point is the coefficients over σ, then ρ, the effect's deviation over σ, and last 1/σ. The
integral uses evenly spaced nodes across each level's own posterior. That of a wholly bunched level
ends abruptly on one side, and there Gauss and Hermite's rule needs twice as many nodes.
"""

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bunchreg.core.arrays import Floats, Ints
from bunchreg.errors import EstimationError
from bunchreg.numerics.censored import CensoredModel
from bunchreg.numerics.intervals import RowTerms
from bunchreg.numerics.newton import maximise

_REACH = 4.8  # of the nodes, in deviations of a normal posterior
_NODES_PER_RHO, _LEAST_NODES, _MOST_NODES = 7.5, 13, 150
_BLOCK = 3_000  # rows, so that their nodes stay in the cache
_MANY_LEVELS, _PART = 20_000, 12
_TOLERANCE = 1e-6  # for the gain of Newton's last step, which leaves about its square


@dataclass(frozen=True)
class _Block:
    """Some levels with equally many rows. `grid` has a line for each, of places in `rows`."""

    levels: Ints
    rows: Ints  # in the model's order, which has the bunched ones first
    grid: Ints
    owners: Ints  # each row's line

    def summed(self, values: Floats) -> Floats:
        """Over the rows of each level."""
        return np.einsum("gkq->gq", values.take(self.grid, axis=0))


@dataclass(frozen=True)
class Posterior:
    """What one pass over the levels gives. Each part but the last two is a mean over levels."""

    point: Floats
    value: float
    gradient: Floats
    information: Floats
    scores: Floats  # each level's gradient
    latent: Floats  # each row's E[X* | every dose of its level]
    latent_gradients: Floats | None


@dataclass(frozen=True, eq=False)
class Panel:
    """The model's rows in their levels. A row stands for `counts` of them, and perhaps for none."""

    model: CensoredModel
    levels: Ints
    counts: Floats

    @cached_property
    def sizes(self) -> Floats:
        """The rows of each level; 1 for a level that has none, so that it can divide."""
        sizes = np.bincount(self.levels, self.counts)
        return np.where(sizes > 0, sizes, 1)

    @cached_property
    def _blocks(self) -> list[_Block]:
        lengths, order, blocks = np.bincount(self.levels), np.argsort(self.levels), []
        starts = np.cumsum(lengths) - lengths
        for length in np.unique(lengths[lengths > 0]).tolist():
            alike = np.flatnonzero(lengths == length)
            for levels in np.array_split(alike, min(-(-len(alike) * length // _BLOCK), len(alike))):
                members = order[starts[levels, None] + np.arange(length)]
                rows = np.sort(members.ravel())
                owners = np.searchsorted(levels, self.levels[rows])
                blocks.append(_Block(levels, rows, np.searchsorted(rows, members), owners))
        return blocks

    def _terms(self, rows: Ints, index: Floats, precision: float) -> RowTerms:
        """For some rows in order, with a column for each of their indices."""
        model, count = self.model, index.shape[1]
        top = None if model.top is None else model.top[rows].repeat(count)
        n_at = count * int(np.searchsorted(rows, model.n_at))
        own = replace(model, dose=model.dose[rows].repeat(count), n_at=n_at, top=top)
        found = vars(own.terms(index.ravel(), precision)).values()
        return RowTerms(*(part.reshape(index.shape) for part in found))

    def _nodes(self, block: _Block, index: Floats, rho: float, precision: float) -> Floats:
        """For each level, between the two places where its log posterior has fallen far."""
        counts = self.counts[block.rows, None]

        def at(effects: Floats) -> Iterator[Floats]:
            terms = self._terms(block.rows, index + rho * effects[block.owners], precision)
            parts = terms.value, rho * terms.by_index, rho**2 * terms.index_index
            of_prior = -(effects**2) / 2, -effects, 1
            for part, prior in zip(parts, of_prior, strict=True):
                yield block.summed(counts * part) + prior

        mode = np.zeros((len(block.levels), 1))
        for _ in range(50):
            peak, slope, bend = at(mode)
            mode = mode + slope / bend
            if not (slope**2 / bend).max() > 0.01:
                break
        away = _REACH / np.sqrt(bend) * [-1, 1]
        for _ in range(2):  # by concavity, Newton's method stays outside the ends
            value, slope, _ = at(mode + away)
            away = np.clip(away - (value - peak + _REACH**2 / 2) / slope, -_REACH, _REACH)
        sharpness = abs(rho) * (self.sizes[block.levels].mean() / 2) ** 0.25
        count = int(np.clip(np.ceil(_NODES_PER_RHO * sharpness), _LEAST_NODES, _MOST_NODES))
        low, high = (mode + away).T
        return np.linspace(low, high, count, axis=1)

    def posterior(self, point: Floats, weights: Floats, is_last: bool = False) -> Posterior:
        """A level counts by the mean weight of its rows. The last pass adds `latent_gradients`."""
        shares, width = np.bincount(self.levels, weights) / self.sizes, len(point)
        shares /= shares.sum()
        value, information = 0.0, np.zeros((width, width))
        scores, latent = np.zeros((len(shares), width)), np.empty(len(weights))
        gradients = np.empty((len(weights), width)) if is_last else None
        for block in self._blocks:
            own = _Integrals(self, block, point)
            value += shares[block.levels] @ own.log_likelihood
            information += own.information(shares[block.levels])
            scores[block.levels], latent[block.rows] = own.scores, own.latent
            if gradients is not None:
                gradients[block.rows] = own.latent_gradients()
        return Posterior(point, value, shares @ scores, information, scores, latent, gradients)

    def maximum(self, weights: Floats, start: Floats) -> Floats:
        """The best point."""

        def evaluate(point: Floats) -> tuple[float, Floats, Callable[[], Floats]]:
            if not point[-1] > 0:
                return -np.inf, point, lambda: point
            found = self.posterior(point, weights)
            return found.value, found.gradient, lambda: found.information

        what = "The censored regression of the treatment with random effects"
        return maximise(evaluate, start, what, tolerance=_TOLERANCE, most=60)

    def start(self, weights: Floats, rho: float = 1.5) -> Floats:
        """The maximum for a part of many levels, or else the pooled fit with a guess at ρ."""
        model = self.model
        if len(self.sizes) > _MANY_LEVELS:
            rows = np.flatnonzero(self.levels % _PART == 0)
            top = None if model.top is None else model.top[rows]
            n_at = int(np.searchsorted(rows, model.n_at))
            few = replace(
                model, matrix=model.matrix[rows], dose=model.dose[rows], n_at=n_at, top=top
            )
            part = Panel(few, self.levels[rows] // _PART, self.counts[rows])
            with contextlib.suppress(EstimationError):
                point = part.maximum(weights[rows], part.start(weights[rows]))
                # Otherwise the part has missed a rare level of some control.
                if np.linalg.cond(part.posterior(point, weights[rows]).information) < 1e5:
                    return point
        return np.insert(model.fit(weights) * np.hypot(1, rho), -1, rho)


class _Integrals:
    """The posterior means of one block. Arrays have a column for each node."""

    def __init__(self, panel: Panel, block: _Block, point: Floats) -> None:
        self.block, (*_, self.rho, self.precision) = block, point
        self.matrix, self.counts = panel.model.matrix[block.rows], panel.counts[block.rows, None]
        index = self.matrix @ point[:-2, None]
        nodes = panel._nodes(block, index, self.rho, self.precision)
        self.effects = nodes[block.owners]
        index = index + self.rho * self.effects
        self.terms = terms = panel._terms(block.rows, index, self.precision)
        logs = self._summed(terms.value) - nodes**2 / 2
        top = logs.max(axis=1, keepdims=True)
        chances = np.exp(logs - top)
        total = chances.sum(axis=1, keepdims=True)
        self.log_likelihood = (top + np.log(total * (nodes[:, 1:2] - nodes[:, :1])))[:, 0]
        self.chances = chances / total
        self.row_chances = self.chances[block.owners]
        # At a known effect, a level's scores are these slopes times its rows of `spanned`.
        slopes = (self.counts * terms.by_index)[block.grid]
        others = nodes * self._summed(terms.by_index), self._summed(terms.by_precision)
        slopes = np.concatenate([slopes, np.stack(others, axis=1)], axis=1)
        self.spanned = np.zeros((*slopes.shape[:2], len(point)))
        self.spanned[:, :-2, :-2], self.spanned[:, -2:, -2:] = self.matrix[block.grid], np.eye(2)
        means = slopes @ self.chances[:, :, None]
        self.scores = (means.transpose(0, 2, 1) @ self.spanned)[:, 0]
        self.deviations = (slopes - means) * self.chances[:, None]
        self.slopes = slopes
        # For a normal, the slope of a row's log-likelihood in its index is the mean of its error.
        self.latents = (index + terms.by_index) / self.precision
        self.latent = self._mean(self.latents)

    def _summed(self, values: Floats) -> Floats:
        return self.block.summed(self.counts * values)

    def _mean(self, values: Floats) -> Floats:
        return np.einsum("iq,iq->i", self.row_chances, values)

    def _with_scores(self, values: Floats) -> Floats:
        """The posterior covariances of some values of each level with its scores."""
        return values @ self.deviations.transpose(0, 2, 1) @ self.spanned

    def information(self, shares: Floats) -> Floats:
        """The mean information at known effects, less the variance of their scores (Louis 1982)."""
        terms, weights = self.terms, shares[self.block.owners] * self.counts[:, 0]
        with_rho = terms.index_index * self.effects
        parts = terms.index_index, with_rho, terms.index_precision
        bend, *border = (weights * self._mean(part) for part in parts)
        parts = (
            with_rho * self.effects,
            terms.index_precision * self.effects,
            terms.precision_precision,
        )
        of_rho, between, of_precision = (weights @ self._mean(part) for part in parts)
        edge = np.array(border) @ self.matrix
        corner = np.array([[of_rho, between], [between, of_precision]])
        known = np.block([[self.matrix.T * bend @ self.matrix, edge.T], [edge, corner]])
        moved = self._with_scores(self.slopes * shares[:, None, None])
        return known - np.tensordot(self.spanned, moved, ([0, 1], [0, 1]))

    def latent_gradients(self) -> Floats:
        """Each row's, in the point: at each effect, and through the posterior."""
        terms, grid = self.terms, self.block.grid
        by_index = 1 - terms.index_index
        others = (
            self._mean(by_index * self.effects),
            -self._mean(terms.index_precision) - self.latent,
        )
        found = np.column_stack([self.matrix * self._mean(by_index)[:, None], *others])
        found /= self.precision
        found[grid] += self._with_scores(self.latents[grid])
        return found
