# mgcv's bam on the shape with smooths. Argument: the folder of raw columns. Writes the first rows' predictor there.
suppressMessages(library(mgcv))
folder <- commandArgs(TRUE)[1]
column <- function(name) readBin(file.path(folder, name), "double", file.size(file.path(folder, name)) / 8)
d <- as.data.frame(sapply(c("y", "a", "b", "c", "u", "v"), column, simplify = FALSE))
d$area <- factor(as.integer(column("area")))
formula <- y ~ s(a, bs = "cr") + s(b, bs = "cr") + s(c, bs = "cr") + te(u, v) + s(area, bs = "re")
invisible(gc())
time <- system.time(fit <- bam(formula, poisson(), d, discrete = TRUE, nthreads = 2))
writeBin(as.numeric(predict(fit, d[1:5000, ], discrete = FALSE)), file.path(folder, "link"))
cat("seconds", time[["elapsed"]], "\n")
cat("processor", sum(time[c("user.self", "sys.self")]), "\n")
cat(paste("edf", 1:4, sapply(fit$smooth[1:4], function(s) sum(fit$edf[s$first.para:s$last.para])), "\n"), sep = "")
