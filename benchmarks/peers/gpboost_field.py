"""GPBoost at its defaults with Vecchia's approximation. Arguments: rows, response, fixed terms, place, family."""

import sys
import time

import gpboost
import numpy as np
import pandas as pd

path, response, fixed, place, family = sys.argv[1:]
rows = pd.read_parquet(path)
linear = family == "gaussian"
train = rows[~rows["test"]]
test = rows[rows["test"]]


def design(part):
    return np.column_stack([np.ones(len(part)), part[fixed.split(",")]])


started = time.perf_counter()
model = gpboost.GPModel(
    gp_coords=train[place.split(",")].to_numpy(float),
    cov_function="exponential",
    gp_approx="vecchia",
    likelihood="gaussian" if linear else "bernoulli_logit",
)
model.fit(train[response].to_numpy(float), design(train))
middle = time.perf_counter()
test_sites = test[place.split(",")].to_numpy(float)
predicted = model.predict(gp_coords_pred=test_sites, X_pred=design(test), predict_var=linear)
print("seconds", middle - started, "\npredicting", time.perf_counter() - middle)
y = test[response].to_numpy(float)
mean = predicted["mu"]
if linear:
    print("RMSE", np.sqrt(np.mean((y - mean) ** 2)))
    print("coverage", np.mean(np.abs(y - mean) <= 1.959964 * np.sqrt(predicted["var"])))
else:
    print("log_loss", -np.mean(np.where(y == 1, np.log(mean), np.log1p(-mean))))
