"""The simulated studies of `benchmarks.calibrate`."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd


@dataclass
class Study:
    """Rows, the other arguments of their fit, and the truth.

    coefficients are by name, and parameters by (term, parameter). effects are those of `term`, in the order of its
    levels. curves are the columns u that have a smooth, whose truth is in the column f(u). totals has, by name, the
    arguments of `Fit.totals` and the truth.
    """

    rows: pd.DataFrame
    arguments: dict
    coefficients: dict
    parameters: dict = field(default_factory=dict)
    effects: np.ndarray | None = None
    term: str | None = None
    with_main_effects: bool = False
    curves: tuple = ()
    totals: dict = field(default_factory=dict)
