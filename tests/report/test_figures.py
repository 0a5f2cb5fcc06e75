import matplotlib.pyplot as plt
import numpy as np
import pytest

import bigglmm
from bigglmm.findings.columns import AliasedColumns
from bigglmm.findings.inference import Overdispersion
from tests.helpers import fit_car, may_warn, refused, study
from tests.io.graphs.test_graphs import squares

ROWS = study()


@pytest.fixture(scope="module")
@may_warn(AliasedColumns, Overdispersion)
def fit():
    return fit_car(ROWS, "y ~ x + g + I(2 * x) + leroux(area) + rw1(t) + (1 | h)")


@may_warn(Overdispersion)
def test_figures_return_axes_with_the_fits_numbers(fit):
    assert list(fit.plot().lines[1].get_xdata()) == list(fit.params[1:])
    assert list(fit.plot.ranef("h").lines[1].get_ydata()) == sorted(fit.ranef("h")["estimate"])
    assert list(fit.plot.time().lines[0].get_ydata()) == list(fit.ranef("t")["estimate"])
    assert len(fit.plot.convergence().lines[0].get_ydata()) == len(fit.history)
    assert len(fit.plot("residuals").lines[1].get_ydata()) == 600
    for geometry in (squares(), ROWS[["area", "east", "north"]].drop_duplicates().sort_values("area")):
        assert list(fit.plot.map(geometry).collections[0].get_array()) == list(fit.ranef("area")["estimate"])
    bar = fit.plot.map(squares()).child_axes[0]
    assert [float(label.get_text()) for label in bar.get_yticklabels()] == pytest.approx(np.exp(bar.get_yticks()))
    field = bigglmm.fit("y ~ matern(east, north, nugget=True)", ROWS, family="poisson")
    assert len(field.plot.surface().collections) == 2 and len(field.plot.variogram().lines) == 2
    with refused("polygons or coordinates"):
        fit.plot.map()
    plt.close("all")
