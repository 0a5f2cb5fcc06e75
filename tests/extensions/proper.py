"""A structure that the package does not have: the proper CAR, with precision (D - alpha W) / sigma2."""

import numpy as np

from bigglmm.covariance.areal import Areal
from bigglmm.families.parameters import SHARE, Parameter
from bigglmm.formula.functions import flag


class Proper(Areal):
    """With weighted=False, D is the largest degree throughout, so that at alpha = 0 the areas are exchangeable."""

    keyword = "proper"
    options = {"weighted": flag(True)}

    @classmethod
    def becomes(cls, term, other):
        return 1 if other.is_iid and not term.options["weighted"] else super().becomes(term, other)

    def __init__(self, setting):
        super().__init__(setting)
        self.parameters.append(Parameter("alpha", SHARE, 0.0, 1 - 1e-7, 0.5, (0.0, 0.9)))

    def precision(self, theta):
        degrees, links = np.maximum(self.graph.degrees, 1.0), np.ones(len(self.graph.edges))
        D = degrees if self.term.options["weighted"] else np.full(self.size, degrees.max())
        return np.append(D, -theta[1] * links), {1: np.append(0 * D, -links)}
