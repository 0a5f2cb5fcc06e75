"""A solution applied to rows: predictions, simulated responses, and sums of means.

`reading` yields batches of rows, and `encoding` turns each into entries of the design. `predictor` makes those into a
`LinearPredictor`, with the variances that `combinations` and `kriging` find. From there the paths part:

- `prediction` gives each row a mean and limits, through `delta_method`, `averaging` and `response_limits`;
- `simulation` draws each row a response, with the effects of new levels from `new_effects`;
- `mean_sums` adds the rows' means up, together with the gradient from which the sum's error follows.

`streaming` runs the first two over a whole source, and `writing` puts their results into files.
"""
