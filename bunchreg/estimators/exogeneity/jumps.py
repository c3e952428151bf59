"""The jump in each variable at the point, with no controls, for `describe`.

There may be a thousand dummies. So each variable is written out only while its own fit is made,
and the covariance is summed over blocks of rows, or from sums by cluster.
"""

from dataclasses import replace

import numpy as np

from bunchreg.core.arrays import Floats
from bunchreg.core.progress import working_on
from bunchreg.design.design import Design
from bunchreg.design.encode import INTERCEPT, Column
from bunchreg.estimators.exogeneity.local import LocalFits, LocalTest, typical_weights
from bunchreg.estimators.shared.sample import sample_of
from bunchreg.inference.estimates import Estimates
from bunchreg.inference.plan import Plan
from bunchreg.inference.sandwich import clustered_sum, outer_sum, ways_of
from bunchreg.numerics.local import local_weights

KERNEL = "epanechnikov"


class Described:
    """The outcome, and each column of the controls."""

    def __init__(self, design: Design) -> None:
        places = design.exogenous[design.has_intercept :]
        self.design, self.places = design, [p for p in places if design.columns[p].is_shown]
        self.names = [design.formula.outcome.name, *design.names(self.places)]

    def column(self, number: int) -> Floats:
        """One of them, in every row."""
        return self.design.column(self.places[number - 1]) if number else self.design.y

    def rows(self, rows: slice) -> Floats:
        """All of them, in some rows."""
        return np.column_stack([self.design.y[rows], self.design.stored[rows, self.places]])

    def means(self, weights: Floats) -> Floats:
        """Each one's weighted mean."""
        sums = np.append(weights @ self.design.y, (weights @ self.design.stored)[self.places])
        return sums / weights.sum()


class Jumps:
    """The local test on each variable."""

    def __init__(self, variables: Described, bandwidths: Floats | None) -> None:
        design = variables.design
        self.variables, self.design = variables, replace(design, effects={})
        bare = replace(self.design, stored=np.ones((design.n, 1)), columns=(Column(INTERCEPT),))
        self.sample, count = sample_of(bare), len(variables.names)
        ways = [] if design.clusters is None else ways_of(self.sample)
        self.sums = [np.empty((count, codes.max() + 1)).T for codes in ways]
        self.values, self.dfs, fits = np.empty(count), [], []
        with working_on("variables", count) as task:
            for number in range(count):
                test = LocalTest(replace(bare, y=variables.column(number)), bandwidths, 1, KERNEL)
                self.values[number] = test.estimate(design.weights)[0]
                fits.append(test.fits())
                if ways:
                    found = test.influence()
                    scores = design.weights * (found.loadings * found.errors)[:, 0]
                    for sums, codes in zip(self.sums, ways, strict=True):
                        sums[:, number] = np.bincount(codes, scores)
                    self.dfs.append(test.degrees_of_freedom(found) or 0)
                task.done += 1
        self.fits = LocalFits.joined(fits)

    def estimate(self, weights: Floats) -> Floats:
        """The jumps on other weights, with the same bandwidths."""
        design, free = self.design, self.design.unbunched
        jumps = self.variables.means(weights * (design.dose == 0))
        for number, bandwidth in enumerate(self.fits.bandwidths):
            window = design.n_at + np.flatnonzero(design.dose[free] < bandwidth)
            local = local_weights(design.dose[window], weights[window], bandwidth, 1, KERNEL)
            jumps[number] -= local[0] @ self.variables.column(number)[window]
        return jumps

    def covariance(self) -> Floats:
        """That of each test's own influence."""
        design, count = self.design, self.sample.count(self.design.bunched)
        if self.sums:
            return clustered_sum(self.sums, self.sample)
        means, typical = (
            self.variables.means(design.weights_in(design.bunched)),
            typical_weights(design, slice(None)),
        )
        of_mean = np.sqrt(count / max(count - 1, 1)) / design.weights[design.bunched].sum()

        def scores(rows: slice) -> Floats:
            errors, doses = self.variables.rows(rows) - means, design.dose[rows]
            found, free = of_mean * errors, doses > 0
            loadings = self.fits.loadings(doses[free], typical[rows][free])
            found[free] = loadings * (self.fits.fitted(doses[free]) - errors[free])
            return found

        return outer_sum(scores, len(means), self.sample, 0)

    def infer(self, plan: Plan) -> Estimates:
        """The jumps with their errors. The test with the fewest effective clusters sets the df."""
        names = self.variables.names
        found = plan.infer(names, self.values, self.sample, self.estimate, analytic=self.covariance)
        if found.df is None:
            return found
        df = min(found.df, *self.dfs)
        return replace(
            found, df=df, description=f"{found.description}; t on {df} degrees of freedom"
        )
