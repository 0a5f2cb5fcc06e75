"""GPBoost at its defaults on the crossed shape. Argument: the folder of rows."""

import sys
import time

import gpboost
import numpy as np
import pandas as pd

rows = pd.read_parquet(sys.argv[1])
X = np.column_stack([np.ones(len(rows)), rows["x"]])
started = time.perf_counter()
processor = time.process_time()
model = gpboost.GPModel(group_data=rows[["a", "b"]].to_numpy(), likelihood="bernoulli_logit")
model.fit(rows["y"].to_numpy(float), X)
print("seconds", time.perf_counter() - started, "\nprocessor", time.process_time() - processor)
for name, value in zip("ab", np.asarray(model.get_cov_pars()).reshape(-1, 2)[0], strict=True):
    print("variance", name, value)
for name, value in zip(("(Intercept)", "x"), np.asarray(model.get_coef()).reshape(-1, 2)[0], strict=True):
    print("coefficient", name, value)
print("llf", -model.get_current_neg_log_likelihood())
