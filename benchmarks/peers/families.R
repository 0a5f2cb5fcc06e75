# glmmTMB on two threads. Arguments: a CSV file, the formula, the family, and the formula of the zeros.
args <- commandArgs(TRUE)
suppressMessages(library(glmmTMB))
d <- read.csv(args[1])
family <- switch(args[3], negative_binomial = nbinom2(), tweedie = tweedie())
time <- system.time(fit <- glmmTMB(as.formula(args[2]), d, family, ziformula = as.formula(args[4]),
                                   control = glmmTMBControl(parallel = 2)))
cat("seconds", time[["elapsed"]], "\n")
cat("processor", time[["user.self"]] + time[["sys.self"]], "\n")
cat("llf", format(as.numeric(logLik(fit)), digits = 12), "\n")
b <- fixef(fit)
names(b$zi) <- sprintf("inflate_%s", gsub("[()]", "", names(b$zi)))
b <- c(b$cond, b$zi)
cat(sprintf("coefficient %s %.10g\n", names(b), b), sep = "")
