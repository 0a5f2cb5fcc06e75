"""What a pipeline returns: its fits, and their comparison."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING

from bigglmm.api.result import Fit, fitted
from bigglmm.report.pages import comparison as page
from bigglmm.results.comparison import table as comparison
from bigglmm.results.fitted_model import FittedModel
from bigglmm.results.tables.csv_files import Columns

if TYPE_CHECKING:
    import pandas as pd


class Results(dict[str, Fit]):
    """The fits by name, a refined one as "name/method". steps: what was run or skipped, as in run.json."""

    steps: list[dict[str, str | float]]

    @cached_property
    def _compared(self) -> comparison.SideBySide:
        refined_models = [model_of(name) for name in self if "/" in name]
        return comparison.side_by_side(fitted_models(self), superseded=refined_models)

    def table(self) -> Columns:
        """`comparison` as plain columns."""
        return dict(self._compared.table)

    @property
    def comparison(self) -> pd.DataFrame:
        """A row for each fit, as `compare` gives it."""
        import pandas as pd

        return pd.DataFrame(self.table()).set_index("model")

    def _repr_html_(self) -> str:
        return page.for_notebook(self._compared)


def model_of(fit_name: str) -> str:
    """Return the name of the model that a fit or its refinement belongs to."""
    model_name, _, _ = fit_name.partition("/")
    return model_name


def fitted_models(results: Results) -> dict[str, FittedModel]:
    return {name: fitted(fit) for name, fit in results.items()}
