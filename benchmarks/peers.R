# The R side of benchmarks/peers.py: Rscript peers.R TASK FILE COLUMNS
# FILE holds float64 columns: y, x, a cell, one draw's row numbers, and then the regressors.
# Prints the seconds for one run, and then the answer.
suppressMessages({library(survival); library(quantreg)})
arguments <- commandArgs(TRUE)
raw <- matrix(readBin(arguments[2], "double", file.size(arguments[2]) / 8), ncol = as.integer(arguments[3]))
y <- raw[, 1]; x <- raw[, 2]; cell <- raw[, 3]; drawn <- raw[, 4]; Z <- cbind(1, raw[, -(1:4)])

tobit <- function(y, x, Z) {
  first <- survreg(Surv(x, x > 0, type = "left") ~ Z - 1, dist = "gaussian")
  m <- first$linear.predictors; s <- first$scale
  lm.fit(cbind(x, x + (x == 0) * (m - s * dnorm(m / s) / pnorm(-m / s)), Z), y)$coefficients[1:2]
}
tails <- function(y, x, Z, cell) {
  psi <- vapply(split(x, cell), function(v) {
    q <- max(v[rank(v, ties.method = "max") <= sum(v > 0)])
    q - mean(v[v >= q])
  }, 0)
  lm.fit(cbind(x, x + (x == 0) * psi[cell], Z), y)$coefficients[1:2]
}
tasks <- list(
  tobit = list(3, function() tobit(y, x, Z)),
  tobit_draw = list(3, function() tobit(y[drawn], x[drawn], Z[drawn, ])),
  tails_draw = list(200, function() tails(y[drawn], x[drawn], Z[drawn, ], as.integer(cell[drawn]))),
  distribution = list(1, function() sapply(sort(y)[length(y) * (1:100) / 101], function(t)
    suppressWarnings(glm.fit(Z, y <= t, family = binomial()))$coefficients[2])),
  quantile = list(7, function() suppressWarnings(rq.fit(Z, y, 0.5, method = "pfn"))$coefficients)
)
task <- tasks[[arguments[1]]]
seconds <- replicate(task[[1]], {start <- Sys.time(); answer <<- task[[2]](); as.numeric(Sys.time() - start, units = "secs")})
cat(sprintf("%.15g", c(median(seconds), answer)))
