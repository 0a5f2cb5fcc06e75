# The maxima that glmmTMB and lme4 reach without a warning, for the models that robustness.py left in a folder.
suppressPackageStartupMessages({library(glmmTMB); library(lme4); library(jsonlite)})
folder <- commandArgs(TRUE)[1]
cat("glmmTMB", format(packageVersion("glmmTMB")), "and lme4", format(packageVersion("lme4")), "\n")

clean <- function(fit) {
  tryCatch(suppressMessages(as.numeric(logLik(fit))), warning = function(w) NA, error = function(e) NA)
}

maxima <- function(model) {
  rows <- read.csv(file.path(folder, paste0(model$seed, ".csv")))
  rows <- transform(rows, step = factor(g), wave = factor(h, 0:5), place = numFactor(east, north), all = factor(1),
                    g = factor(g), h = factor(h))
  response <- if (!is.null(model$trials)) "cbind(y, n - y)" else "y"
  formula <- as.formula(paste(response, "~ x + z +", model$term))
  name <- switch(model$family, negative_binomial = "nbinom2", negative_binomial_1 = "nbinom1", gamma = "Gamma",
                 beta = "beta_family", beta_binomial = "betabinomial", model$family)
  if (!is.null(model$hurdle)) name <- if (name == "Gamma") "ziGamma" else paste0("truncated_", name)
  family <- get(name)(link = model$link)
  zeros <- c(model$hurdle, model$zero_inflation, "~ 0")[1]
  found <- c(glmmTMB = clean(glmmTMB(formula, rows, family = family, ziformula = as.formula(zeros))))
  # Under other links lme4 takes expected weights, which is another approximation.
  if (!grepl("ar1|exp", model$term) && zeros == "~ 0") {
    case <- paste(model$family, model$link)
    if (case == "gaussian identity") found["lme4"] <- clean(lmer(formula, rows, REML = FALSE))
    if (case %in% c("poisson log", "binomial logit")) found["lme4"] <- clean(glmer(formula, rows, family = family))
  }
  found <- found[is.finite(found)]
  data.frame(seed = rep(model$seed, length(found)), peer = as.character(names(found)), llf = unname(found))
}

models <- fromJSON(file.path(folder, "models.json"), simplifyVector = FALSE)
found <- parallel::mclapply(models, maxima, mc.cores = parallel::detectCores())
write_json(do.call(rbind, found), file.path(folder, "maxima.json"), digits = NA)
