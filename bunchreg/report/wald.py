"""A Wald test that prints and saves as other results do."""

from dataclasses import dataclass

import pandas as pd

from bunchreg.core.files import FilePath
from bunchreg.inference import wald
from bunchreg.report.check import Check
from bunchreg.report.summary import Summarised, Summary, summarise
from bunchreg.report.table import Table, p_phrase


@dataclass(frozen=True, repr=False)
class WaldTest(Summarised, wald.WaldStatistic):
    """A chi-squared or F test. It has a summary and a table.

    Attributes
    ----------
    null : str
        The restrictions, in words.
    statistic, pvalue : float
        The test's statistic and p-value.
    df, df_denominator : int
        The number of restrictions; and for an F test the other degrees of freedom, or else None.
    """

    def _as_check(self) -> Check:
        degrees = {"df": [self.df]}
        if self.df_denominator is not None:
            degrees["denominator df"] = [self.df_denominator]
        name = "chi2" if self.df_denominator is None else "F"
        columns = {name: [self.statistic], **degrees, "p_value": [self.pvalue]}
        frame = pd.DataFrame(columns, pd.Index([self.null], name="null hypothesis"))
        verdict = "reject" if self.pvalue < 0.05 else "do not reject"
        finding = f"At the 5% level, the data {verdict} this hypothesis ({p_phrase(self.pvalue)})."
        title = f"Wald test of {self.null}"
        return Check(title, finding, frame, None, self.pvalue >= 0.05, self.pvalue)

    @property
    def table(self) -> Table:
        """The test as a table of one row."""
        return self._as_check().table

    def summary(self) -> Summary:
        """The statistic, and what it means."""
        check, law = self._as_check(), f"chi2({self.df})"
        if self.df_denominator is not None:
            law = f"F({self.df}, {self.df_denominator})"
        statistic = f"{law} = {self.statistic:.4g}, p = {self.pvalue:.4g}"
        return summarise(check.title, (), (), [statistic, check.finding], ())

    def save(self, path: FilePath) -> None:
        """Write the test as a table if the suffix is a table's, and otherwise as a JSON check."""
        self._as_check().save(path)
