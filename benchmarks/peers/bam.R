# mgcv's bam on a workload. Arguments: the folder of raw columns, and the kind.
suppressMessages(library(mgcv))
args <- commandArgs(TRUE)
folder <- args[1]
kind <- args[2]
column <- function(name, type) {
  path <- file.path(folder, name)
  readBin(path, type, file.size(path) / if (type == "integer") 4 else 8)
}
as_factor <- function(name) structure(column(name, "integer"), levels = readLines(file.path(folder, paste0(name, ".txt"))), class = "factor")
d <- data.frame(area = as_factor("area"), group = as_factor("group"), dow = as_factor("dow"))
for (name in c("y", "pop", "seifa", "dens", switch(kind, daily = "pm", logit = "x"))) d[[name]] <- column(name, "double")
edges <- read.csv(file.path(folder, "edges.csv"))
q <- nlevels(d$area)
R <- matrix(0, q, q)
R[as.matrix(edges)] <- -1
R <- R + t(R)
diag(R) <- -rowSums(R)
formula <- as.formula(paste(
  "y ~ group + dow + group:seifa + dens", switch(kind, daily = "+ pm", logit = "+ x", ""),
  '+ s(area, bs = "re", xt = list(S = list(diag(q), R), rank = c(q, q - 1)))'
))
crude <- (rowsum(d$y, d$group) / rowsum(d$pop, d$group))[as.integer(d$group)]
if (kind == "logit") d$y <- d$y / d$pop
invisible(gc())
time <- system.time(
  fit <- if (kind == "logit") {
    bam(formula, binomial(), d, weights = d$pop, mustart = crude, discrete = TRUE, nthreads = 2)
  } else {
    bam(formula, poisson(), d, offset = log(d$pop), mustart = crude * d$pop, discrete = TRUE, nthreads = 2)
  }
)
p <- seq_len(fit$nsdf)
cat("seconds", time[["elapsed"]], "\n")
cat("processor", sum(time[c("user.self", "sys.self")]), "\n")
cat(paste("coefficient", names(coef(fit))[p], format(coef(fit)[p], digits = 12), "\n"), sep = "")
