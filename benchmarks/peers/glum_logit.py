"""glum on the logit workload, with the variances given to it. Arguments: the workload, sigma2, lambda."""

import sys
import time

import numpy as np
import pandas as pd
import tabmat
from glum import GeneralizedLinearRegressor
from scipy import sparse

folder = sys.argv[1]
sigma2, share = map(float, sys.argv[2:])
rows = pd.read_parquet(f"{folder}/rows", columns=["y", "pop", "group", "dow", "area", "seifa", "dens", "x"])
group, dow, area = (pd.Categorical(rows[name]) for name in ("group", "dow", "area"))
slopes = sparse.csr_matrix((rows["seifa"], group.codes, np.arange(len(rows) + 1))).tocsc()
X = tabmat.SplitMatrix(
    [
        tabmat.CategoricalMatrix(group, drop_first=True),
        tabmat.CategoricalMatrix(dow, drop_first=True),
        tabmat.SparseMatrix(slopes),
        tabmat.DenseMatrix(rows[["dens", "x"]].to_numpy()),
        tabmat.CategoricalMatrix(area),
    ]
)
q = len(area.categories)
edges = pd.read_csv(f"{folder}/edges.csv").to_numpy() - 1
# The penalty on the last q coefficients is the precision of the Leroux field.
R = np.zeros((q, q))
R[edges[:, 0], edges[:, 1]] = R[edges[:, 1], edges[:, 0]] = -1
penalty = np.zeros((X.shape[1], X.shape[1]))
penalty[-q:, -q:] = ((1 - share) * np.eye(q) + share * (R - np.diag(R.sum(1)))) / sigma2
trials = rows["pop"].to_numpy(float)
share_of_successes = rows["y"].to_numpy() / trials
# Its default tolerance stops several standard errors short on so many rows.
model = GeneralizedLinearRegressor(family="binomial", alpha=1 / trials.sum(), l1_ratio=0, P2=penalty, gradient_tol=1e-7)
wall = time.perf_counter()
processor = time.process_time()
model.fit(X, share_of_successes, sample_weight=trials)
print("seconds", time.perf_counter() - wall)
print("processor", time.process_time() - processor)
names = [f"group{g}" for g in group.categories[1:]] + [f"dow{d}" for d in dow.categories[1:]]
names += [f"group{g}:seifa" for g in group.categories] + ["dens", "x"]
for name, value in [("(Intercept)", model.intercept_), *zip(names, model.coef_, strict=False)]:
    print("coefficient", name, value)
