# The skewed first step on real earnings, by profiling survreg and integrating numerically.
# Run export.py first, then: Rscript skewed.R <its folder>
library(survival)
d <- read.csv(file.path(commandArgs(TRUE)[1], "crime1.csv"))
seen <- d$inc86 > 0
tobit <- function(k) survreg(Surv(log1p(k * inc86) / k, seen, type = "left") ~ black + hispan + pcnv,
                             d, dist = "gaussian", control = list(rel.tolerance = 1e-13))
profile <- function(k) tobit(k)$loglik[2] - sum(log1p(k * d$inc86[seen]))
k <- uniroot(function(k) profile(k + 1e-6) - profile(k - 1e-6), c(0.002, 0.2), tol = 1e-13)$root
first <- tobit(k)
psi <- sapply(predict(first)[!seen], function(m)
  integrate(function(w) expm1(k * w) / k * dnorm(w, m, first$scale), -Inf, 0, rel.tol = 1e-11)$value /
    pnorm(0, m, first$scale))
d$latent <- replace(d$inc86, !seen, psi)
second <- coef(lm(narr86 ~ inc86 + latent + black + hispan + pcnv, d))
values <- c(coef(first), first$scale, k, mean(psi), second[2:3])
keys <- c("Intercept", "black", "hispan", "pcnv", "scale", "skew (k)", "psi", "beta", "delta")
write.csv(data.frame(key = keys, value = sprintf("%.10g", values)), "skewed_values.csv",
          row.names = FALSE, quote = FALSE)
