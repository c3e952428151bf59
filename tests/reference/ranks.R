# The first step on ranks, by MASS::polr, on real treatments with few values.
# Run export.py first, then: Rscript ranks.R <its folder>
library(MASS)
one <- function(name, y, x, controls, w = NULL) {
  d <- na.omit(read.csv(file.path(commandArgs(TRUE)[1], paste0(name, ".csv")))[c(y, x, controls, w)])
  d$class <- factor(d[[x]])
  d$w <- if (is.null(w)) 1 else d[[w]] + 1
  first <- polr(reformulate(controls, "class"), d, weights = w, method = "probit",
                control = list(reltol = 1e-16, maxit = 5000))
  ends <- c(-Inf, first$zeta, Inf)
  low <- ends[as.integer(d$class)] - first$lp
  high <- ends[as.integer(d$class) + 1] - first$lp
  d$latent <- first$lp - first$zeta[1] + (dnorm(low) - dnorm(high)) / (pnorm(high) - pnorm(low))
  second <- coef(lm(reformulate(c(x, "latent", controls), y), d, weights = w))
  values <- c(coef(first), -first$zeta[1], second[2:3])
  data.frame(key = paste0(name, ":", c(controls, "Intercept", "beta", "delta")),
             value = sprintf("%.10g", values))
}
write.csv(rbind(one("bwght", "bwght", "cigs", c("faminc", "motheduc", "parity", "male", "white")),
                one("crime1", "inc86", "narr86", c("black", "hispan", "pcnv"), "born60")),
          "ranks_values.csv", row.names = FALSE, quote = FALSE)
