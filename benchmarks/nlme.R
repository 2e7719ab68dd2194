# Argument: a CSV file with replicate, unit, time, value and x, the centred reciprocal temperature.
# Prints the seconds spent fitting, then each replicate's log-likelihood. Every fit starts from the truth.
suppressPackageStartupMessages(library(nlme))
readings <- read.csv(commandArgs(trailingOnly = TRUE)[1])
readings$begun <- as.numeric(readings$time > 0)
readings$log_time <- log(pmax(readings$time, 1))
fit <- function(s) {
  tryCatch(
    as.numeric(logLik(nlme(
      value ~ first - begun * exp(power * (log_time - level - energy * x)),
      data = s, fixed = first + power + level + energy ~ 1, random = level ~ 1 | unit,
      start = c(first = 100, power = 0.6, level = 3, energy = 0.55)
    ))),
    error = function(e) NaN
  )
}
samples <- split(readings, readings$replicate)
invisible(fit(samples[[1]]))
seconds <- system.time(heights <- sapply(samples, fit))[["elapsed"]]
cat(sprintf("%.17g\n", c(seconds, heights)), sep = "")
