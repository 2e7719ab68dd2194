# Arguments: a CSV file with replicate, time, failed and x; and "survreg.fit" or "survreg".
# Prints the seconds spent fitting, then each replicate's log-likelihood for time.
suppressPackageStartupMessages(library(survival))
arguments <- commandArgs(trailingOnly = TRUE)
units <- read.csv(arguments[1])
samples <- split(units, units$replicate)
control <- survreg.control()
if (arguments[2] == "survreg.fit") {
  inputs <- lapply(samples, function(s) list(x = cbind(1, s$x), y = cbind(log(s$time), s$failed), offset = 0 * s$x))
  jacobian <- sapply(samples, function(s) sum(log(s$time) * s$failed))
  fit <- function(s) survreg.fit(s$x, s$y, NULL, s$offset, NULL, control, survreg.distributions$extreme, 0, 1, 0)
} else {
  inputs <- samples
  jacobian <- 0
  fit <- function(s) survreg(Surv(time, failed) ~ x, data = s)
}
invisible(lapply(head(inputs, 20), fit))
seconds <- system.time(heights <- sapply(inputs, function(s) fit(s)$loglik[2]))[["elapsed"]]
cat(sprintf("%.17g\n", c(seconds, heights - jacobian)), sep = "")
