# lme4 or glmmTMB on one CSV, warm. Arguments: package, file, formula, repeats, and "gaussian" if it is not Poisson.
args <- commandArgs(TRUE)
suppressMessages(library(args[1], character.only = TRUE))
d <- read.csv(args[2])
if (!is.null(d$x)) {
  d$position <- numFactor(d$x, d$y)
  d$all <- 1
}
formula <- as.formula(args[3])
fit_once <- function() {
  if (identical(args[5], "gaussian")) {
    lmer(formula, d, REML = FALSE, control = lmerControl(optimizer = "nloptwrap", calc.derivs = FALSE))
  } else if (args[1] == "lme4") {
    glmer(formula, d, poisson, control = glmerControl(optimizer = "nloptwrap", calc.derivs = FALSE))
  } else if (is.null(d$x)) {
    glmmTMB(formula, d, poisson)
  } else {
    # Its default range of 1 is far below the spacing of the sites.
    glmmTMB(formula, d, poisson, start = list(theta = c(log(0.5), log(diff(range(d$x)) / 20))))
  }
}
times <- numeric(as.integer(args[4]))
for (i in seq_along(times)) times[i] <- system.time(fit <- suppressWarnings(fit_once()))[["elapsed"]]
cat("seconds", min(times), "\n")
cat("llf", format(as.numeric(logLik(fit)), digits = 12), "\n")
