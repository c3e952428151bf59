"""Outcome equations beyond the linear: the user's own, the probit, and none at all."""

import inspect
from collections.abc import Callable, Mapping

import numpy as np
import pandas as pd
from scipy import special

from bunchreg import options
from bunchreg.arrays import Floats, Ints
from bunchreg.errors import DataError, EstimationError, OptionError, listing
from bunchreg.estimators.common import display_order
from bunchreg.estimators.correction.linear import Model
from bunchreg.estimators.correction.setup import Setup
from bunchreg.numerics.censored import fit_probit
from bunchreg.numerics.doses import DoseTable
from bunchreg.numerics.linear import estimable, gram, least_squares, orthonormalise, solve_normal
from bunchreg.numerics.local import local_fit, spanning, undersmoothed_bandwidth
from bunchreg.numerics.newton import maximise, require_curvature
from bunchreg.numerics.weighted import bin_codes, mean_by


class UserModel(Model):
    """Section 2.2.2: Y = g(data; α) + Z'γ + δ·E[X*|X,Z], by least squares.

    A function that takes `correction` places E[X*|X,Z] itself, and then δ is not added.
    """

    title = "Nonlinear regression corrected for endogeneity by bunching"
    assumption = "Your function is the effect of the treatment, and the confounder enters linearly"

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        design, start = setup.design, setup.spec.start
        self.function = setup.spec.model
        wanted = list(inspect.signature(self.function).parameters)[1:]
        self.places_correction = "correction" in wanted
        if (
            not isinstance(start, Mapping)
            or not start
            or set(start) != set(wanted) - {"correction"}
        ):
            raise OptionError(
                "A nonlinear model is a function f(data, a, b, ...) with start={'a': 1, 'b': 1}. "
                f"This one needs start values for exactly: {listing(wanted) or 'its parameters'}."
            )
        self.keys = list(start)
        used = [design.point.variable, *design.control_variables]
        self.data = pd.DataFrame({name: design.variables[name] for name in used})
        basis = design.basis(design.exogenous)
        self.matrix = setup.controls[:, : len(basis.kept)]
        self.unit = float(design.dose[design.unbunched].mean())
        self.back = np.eye(len(basis.kept) + (not self.places_correction)) / self.unit
        self.back[: len(basis.kept), : len(basis.kept)] = basis.back
        deltas = [] if self.places_correction else setup.delta_names
        self.names = [*self.keys, *design.names(basis.kept), *deltas]
        if len(set(self.names)) < len(self.names):
            raise OptionError(
                "A parameter of the model has a control's name. Rename the parameter."
            )
        linear = display_order(design, basis.kept, len(deltas))
        self.order = [*range(len(self.keys)), *(len(self.keys) + place for place in linear)]
        self.required = np.arange(len(self.keys))
        self.start = np.array([options.real(f"start[{key!r}]", start[key]) for key in self.keys])
        self.values, residuals = self._fit(self.psi, design.weights, check=True)
        self.start, self.fitted = self.values[self.required], design.y - residuals

    def _curve(self, data: pd.DataFrame, latent: Floats, alpha: Floats) -> Floats:
        arguments = dict(zip(self.keys, alpha, strict=True))
        if self.places_correction:
            arguments["correction"] = latent
        try:
            values = np.asarray(self.function(data.copy(deep=False), **arguments), dtype=float)
            return np.broadcast_to(values, len(data))
        except Exception as error:
            raise OptionError(
                f"The model function raised {error!r}. It gets a frame of the formula's columns "
                f"({listing(data.columns)}) and must return one number for each row."
            ) from error

    def _fit(self, psi: Floats, weights: Floats, check: bool = False) -> tuple[Floats, Floats]:
        from scipy.optimize import least_squares as minimise

        latent, weights = self.setup.latent(psi, weights)
        matrix, y = self.matrix, self.setup.design.y
        if not self.places_correction:
            matrix = np.column_stack([matrix, latent / self.unit])
        # The linear coefficients are profiled out, so the search is over α alone.
        projector, null = solve_normal(gram(matrix, weights), matrix.T * weights)
        root = np.sqrt(weights / weights.sum()) / y.std()

        def residuals(alpha: Floats) -> Floats:
            rest = y - self._curve(self.data, latent, alpha)
            return rest - matrix @ (projector @ rest)

        if not np.isfinite(residuals(self.start)).all():
            raise OptionError("The model function is not finite at start=. Choose other values.")
        found = minimise(
            lambda alpha: root * residuals(alpha),
            self.start,
            x_scale="jac",
            ftol=1e-13,
            xtol=1e-12,
            gtol=1e-12,
        )
        if not found.success:
            raise EstimationError("The nonlinear model did not converge. Try other start values.")
        rest = y - self._curve(self.data, latent, found.x)
        if check:
            self._require_identification(matrix, latent, found.x, weights)
        return np.append(found.x, estimable(self.back, projector @ rest, null)), residuals(found.x)

    def _require_identification(
        self, matrix: Floats, latent: Floats, alpha: Floats, weights: Floats
    ) -> None:
        steps = np.diag(1e-4 * np.maximum(np.abs(alpha), 1e-3))
        slopes = [
            self._curve(self.data, latent, alpha + s) - self._curve(self.data, latent, alpha - s)
            for s in steps
        ]
        kept = orthonormalise(np.column_stack([matrix, *slopes]), weights).kept
        if lost := [
            key for place, key in enumerate(self.keys) if matrix.shape[1] + place not in kept
        ]:
            raise EstimationError(
                f"The data do not identify {listing(lost)}: the other parameters, the controls or "
                "the intercept can do the same work. Remove it from the function, or fix it."
            )

    def estimate(self, weights: Floats) -> Floats:
        return self._fit(self.setup.step.psi(weights), weights)[0]

    def effects(self, rows: Ints, at: Floats | None, weights: Floats) -> Floats:
        design, psi = self.setup.design, self.setup.step.psi(weights)
        alpha = self._fit(psi, weights)[0][self.required]
        latent, data = self.setup.latent(psi, weights)[0][rows], self.data.iloc[rows]
        name, step = design.point.variable, 1e-6 * self.unit * design.point.sign
        means = []
        for value in [data[name]] if at is None else at:
            low, high = (
                self._curve(data.assign(**{name: value + s}), latent, alpha) for s in (0, step)
            )
            means.append(np.average(high - low, weights=weights[rows]) / step)
        return np.array(means)


class ProbitModel(Model):
    """Section 2.2.5. A bunched row's probability is integrated over its latent treatment."""

    title = "Probit corrected for endogeneity by bunching"
    assumption = "The confounder enters the index linearly, beside a standard normal error"

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        design = setup.design
        if not np.isin(design.y, (0, 1)).all():
            raise DataError(
                f"model='probit' needs {design.formula.outcome.name} to be 0 or 1. "
                "Recode it, or use model='linear'."
            )
        # Squaring the nodes crowds them into the far tail, where the quantile function is steep.
        nodes, spacing = np.polynomial.legendre.leggauss(24)
        self.levels, self.spacing = ((nodes + 1) / 2) ** 2, spacing * (nodes + 1) / 2
        self.basis = design.basis(design.exogenous + design.treated)
        self.unit = float(design.dose[design.unbunched].mean())
        self.names = [*design.names(self.basis.kept), *setup.delta_names]
        self.order = display_order(design, self.basis.kept, 1)
        self.required = np.arange(len(design.exogenous), len(self.names))
        latent = setup.latent(self.psi, design.weights)[0] / self.unit
        matrix = np.column_stack([setup.controls, latent])
        if least_squares(matrix, design.y, design.weights)[1] is not None:
            raise EstimationError(
                "The correction is collinear with the other terms, so δ is not identified. "
                "Remove any term that singles out the rows at the point."
            )
        self.theta = fit_probit(matrix, design.y, design.weights, "The probit", strict=True)
        self.theta, latents, _ = self._fit(design.weights, check=True)
        self.values = self._coefficients(self.theta)
        self.fitted = self._averaged(
            special.ndtr, setup.controls @ self.theta[:-1], self.theta[-1], latents
        )

    def _coefficients(self, theta: Floats) -> Floats:
        return np.append(self.basis.back @ theta[:-1], theta[-1] / self.unit)

    def _averaged(
        self,
        function: Callable[[Floats], Floats],
        index: Floats,
        delta: float,
        latents: tuple[Floats, Floats],
    ) -> Floats:
        """`function` of each row's full index, averaged over the latent treatment."""
        n_at = len(latents[0])
        bunched = function(index[:n_at, None] + delta * latents[0]) @ self.spacing
        return np.concatenate([bunched, function(index[n_at:] + delta * latents[1])])

    def _fit(
        self, weights: Floats, check: bool = False
    ) -> tuple[Floats, tuple[Floats, Floats], Floats]:
        design, matrix = self.setup.design, self.setup.controls
        scale, n_at = design.point.sign / self.unit, design.n_at
        nodes = scale * self.setup.step.below(weights, self.levels)
        weights = self.setup.latent(nodes[:, 0], weights)[1]
        nodes, doses = np.nan_to_num(nodes), scale * design.dose[design.unbunched]
        share, sign = weights / weights.sum(), 2 * design.y - 1

        def parts(index: Floats, signs: Floats, delta: float, x: Floats, spacing: Floats) -> Floats:
            """Each row's log-probability, then P'/P and P''/P in the index and δ."""
            t = signs[:, None] * (index[:, None] + delta * x)
            chance = np.maximum(special.ndtr(t) @ spacing, 1e-300)
            density = np.exp(-0.5 * t * t) / np.sqrt(2 * np.pi)
            first, second = signs[:, None] * density, -t * density
            moments = [
                part @ spacing / chance
                for part in (first, first * x, second, second * x, second * x * x)
            ]
            return np.array([np.log(chance), *moments])

        def evaluate(theta: Floats) -> tuple[float, Floats, Callable[[], Floats]]:
            index = matrix @ theta[:-1]
            value, a, d, aa, ad, dd = np.hstack(
                [
                    parts(index[:n_at], sign[:n_at], theta[-1], nodes, self.spacing),
                    parts(index[n_at:], sign[n_at:], theta[-1], doses[:, None], np.ones(1)),
                ]
            )

            def information() -> Floats:
                cross = (share * (a * d - ad)) @ matrix
                return np.block(
                    [
                        [gram(matrix, share * (a * a - aa)), cross[:, None]],
                        [cross, share @ (d * d - dd)],
                    ]
                )

            return share @ value, np.append((share * a) @ matrix, share @ d), information

        theta = maximise(evaluate, self.theta, "The corrected probit")
        if check:
            require_curvature(evaluate(theta)[2](), "The corrected probit")
        return theta, (nodes, doses), weights

    def estimate(self, weights: Floats) -> Floats:
        return self._coefficients(self._fit(weights)[0])

    def effects(self, rows: Ints, at: Floats | None, weights: Floats) -> Floats:
        """Average partial effects, holding each row's confounder fixed."""
        design = self.setup.design
        theta, (nodes, doses), weights = self._fit(weights)
        beta, name = self._coefficients(theta)[:-1], design.point.variable
        latents = nodes[rows[rows < design.n_at]], doses[rows[rows >= design.n_at] - design.n_at]
        means = []
        for matrix, slopes in self._counterfactuals(rows, at, name):
            density = self._averaged(
                lambda t: np.exp(-0.5 * t * t), matrix @ beta, theta[-1], latents
            )
            means.append(np.average(density * (slopes @ beta), weights=weights[rows]))
        return np.array(means) / np.sqrt(2 * np.pi)

    def _counterfactuals(
        self, rows: Ints, at: Floats | None, name: str
    ) -> list[tuple[Floats, Floats]]:
        """Made on the first call and kept, so that no draw touches the formula."""
        if not hasattr(self, "_matrices"):
            design, kept = self.setup.design, self.basis.kept
            self._matrices = [
                (
                    design.matrix_at(rows, {} if value is None else {name: value})[:, kept],
                    design.slope_matrix(rows, name, value)[:, kept],
                )
                for value in ([None] if at is None else at)
            ]
        return self._matrices


class NonparametricModel(Model):
    """Section 2.2.4 in each cell: the slope of E[Y|X] less the jump over ψ (equations 7, 8)."""

    title = "Nonparametric marginal effects corrected for endogeneity by bunching"
    assumption = "Within a cell the confounder's effect is linear, and the treatment's is any curve"
    _DEGREE, _KERNEL = 2, "epanechnikov"

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        design, cells = setup.design, setup.cells
        assert cells is not None
        self.table = table = DoseTable(cells.codes, design.dose)
        mass = table.mass(design.weights)
        self.bandwidths: dict[int, float] = {}
        for cell in np.flatnonzero(table.bunched(mass) > 0).tolist():
            doses, own = table.positive(cell, mass)
            if len(doses) > self._DEGREE + 1 and own.sum() >= 30:
                rows = (cells.codes == cell) & (design.dose > 0)
                self.bandwidths[cell] = setup.spec.bandwidth or undersmoothed_bandwidth(
                    design.dose[rows],
                    design.y[rows],
                    design.weights[rows],
                    self._DEGREE,
                    self._KERNEL,
                )
        if not self.bandwidths:
            raise EstimationError(
                "No cell has bunched rows, 30 other rows and four distinct doses, which a "
                "nonparametric slope needs. Use fewer cells, or model='linear'."
            )
        if (thin := ~np.isin(np.arange(len(cells)), list(self.bandwidths))).any():
            self.warnings = (
                f"The effect is not identified in {cells.named(thin)}, with no bunched rows or too "
                f"few doses. The average leaves out those {thin[cells.codes].mean():.0%} of rows.",
            )
        widths = listing((f"{width:.3g}" for width in self.bandwidths.values()), 12)
        self.settings = (("Bandwidths", f"{widths} (local quadratic, {self._KERNEL})"),)
        free = design.unbunched
        self.bins = np.full(design.n, -1)
        self.bins[free] = bin_codes(design.dose[free], design.weights[free], 25)
        self.centres = mean_by(self.bins[free], design.dose[free], design.weights[free])
        self._reach: dict[tuple[int, float], float] = {}
        self.names = [design.point.variable, setup.delta_names[0]]
        self.order, self.required = [0, 1], np.arange(2)
        self.values = self.estimate(design.weights)
        self.fitted = np.full(design.n, np.nan)

    def _local(self, cell: int, mass: Floats, means: Floats, dose: float) -> Floats:
        span = self.table.span(cell)
        doses = self.table.doses[span][1:]
        if (cell, dose) not in self._reach:
            # Where doses are sparse, the window widens until it holds enough of them.
            own = self.table.mass(self.setup.design.weights)[span][1:]
            floor = spanning(doses - dose, own, self._DEGREE + 2, 30)
            self._reach[cell, dose] = max(self.bandwidths[cell], floor)
        reach = self._reach[cell, dose]
        return local_fit(
            doses, means[span][1:], mass[span][1:], dose, reach, self._DEGREE, self._KERNEL
        )

    def _averages(self, rows: Ints, at: Floats | None, weights: Floats) -> Floats:
        """The mean effect for each of `at`, and last the mean δ."""
        design, table, sign = self.setup.design, self.table, self.setup.design.point.sign
        mass = table.mass(weights)
        means = np.nan_to_num(mean_by(table.entry, design.y, weights))
        psi, bunched = self.setup.step.psi(weights), design.bunched
        psi = mean_by(table.row_cells[bunched], np.nan_to_num(psi), weights[bunched], table.count)
        rows = rows[self.bins[rows] >= 0]
        totals, sizes = [], []
        for cell in self.bandwidths:
            own = rows[table.row_cells[rows] == cell]
            by_bin = np.bincount(self.bins[own], weights[own], len(self.centres))
            if not (by_bin.sum() > 0 and psi[cell] < 0):
                continue
            delta = (means[table.starts[cell]] - self._local(cell, mass, means, 0.0)[0]) / psi[cell]
            doses = self.centres[by_bin > 0] if at is None else design.point.dose(at)
            slopes = np.array([self._local(cell, mass, means, dose)[1] for dose in doses])
            if at is None:
                slopes = np.average(slopes, weights=by_bin[by_bin > 0])
            totals.append(sign * np.append(slopes - delta, delta))
            sizes.append(by_bin.sum())
        if not sizes:
            raise EstimationError("No cell has both bunched rows and chosen rows off the point.")
        return np.average(totals, axis=0, weights=sizes)

    def estimate(self, weights: Floats) -> Floats:
        return self._averages(np.arange(len(weights)), None, weights)

    def effects(self, rows: Ints, at: Floats | None, weights: Floats) -> Floats:
        return self._averages(rows, at, weights)[:-1]
