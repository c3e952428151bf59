# Independent values for the tests. From this folder:
#   python export.py FOLDER && Rscript reference.R FOLDER
# Needs survival, sandwich, cluster and quantreg. Writes r_values.csv.
suppressMessages({library(survival); library(sandwich); library(cluster); library(quantreg)})
folder <- commandArgs(TRUE)[1]
read <- function(name) read.csv(file.path(folder, paste0(name, ".csv")))
values <- c()
keep <- function(key, x) values[paste0(key, if (length(x) > 1) paste0(".", seq_along(x)))] <<- x
tight <- survreg.control(rel.tolerance = 1e-13, maxiter = 200)

# The correction, with and without weights.
b <- read("bwght"); b <- b[!is.na(b$motheduc), ]
z <- "faminc + motheduc + parity + male + white"
b$w <- 1 + b$faminc / 20
for (dist in c("gaussian", "logistic")) for (weighted in c(FALSE, TRUE)) {
  b$use <- if (weighted) b$w else 1
  first <- survreg(as.formula(paste("Surv(cigs, cigs > 0, type = 'left') ~", z)), b,
                   weights = use, dist = dist, control = tight)
  m <- first$linear.predictors; s <- first$scale
  psi <- if (dist == "gaussian") m - s * dnorm(m / s) / pnorm(-m / s) else
    (m - s * log1p(exp(m / s))) / plogis(-m / s)
  b$correction <- b$cigs + psi * (b$cigs == 0)
  second <- lm(as.formula(paste("bwght ~ cigs + correction +", z)), b, weights = use)
  keep(paste0("correction.", dist, if (weighted) ".weighted"), coef(second)[2:3])
}

# The first step itself, with robust errors; and with a scale for each group, by strata().
shown <- function(fit) c(coef(fit), fit$scale, sqrt(diag(fit$var)) * c(rep(1, length(coef(fit))), fit$scale))
censored <- "Surv(cigs, cigs > 0, type = 'left') ~ faminc + motheduc + white"
for (dist in c("gaussian", "logistic")) {
  keep(paste0("first.", dist), shown(survreg(as.formula(censored), b, dist = dist, robust = TRUE, control = tight)))
  keep(paste0("strata.", dist), shown(survreg(as.formula(paste(censored, "+ strata(white)")), b, dist = dist, robust = TRUE, control = tight)))
}

# Rounded doses and two corners: an interval regression, and the mean of each row's interval.
corrected <- function(data, outcome, dose, controls, low, high, dist, more = "") {
  data$low <- ifelse(is.finite(low), low, NA); data$high <- ifelse(is.finite(high), high, NA)
  first <- survreg(as.formula(paste("Surv(low, high, type = 'interval2') ~", controls)), data,
                   dist = dist, control = tight)
  density <- if (dist == "gaussian") dnorm else dlogis
  inside <- function(m, a, b) {
    mass <- function(power) integrate(function(v) v^power * density(v, m, first$scale), a, b,
                                      rel.tol = 1e-11, abs.tol = 0)$value
    if (a == b) a else mass(1) / mass(0)
  }
  data$latent <- mapply(inside, first$linear.predictors, low, high)
  coef(lm(as.formula(paste(outcome, "~", dose, "+ latent +", controls, more)), data))[2:3]
}
tv <- na.omit(read("happiness")[, c("vhappy", "tvhours", "educ", "prestige", "female", "black")])
for (dist in c("gaussian", "logistic"))
  keep(paste0("rounded.", dist), corrected(tv, "vhappy", "tvhours", "educ + prestige + female + black",
       ifelse(tv$tvhours == 0, -Inf, tv$tvhours - 0.5), tv$tvhours + 0.5, dist))
f <- read("labsup")
keep("corners", corrected(f, "kids", "weeks", "age + agefstm + educ", ifelse(f$weeks == 0, -Inf, f$weeks),
                          ifelse(f$weeks == 52, Inf, f$weeks), "gaussian", "+ I(weeks == 52)"))

# Least squares: robust and clustered errors.
ols <- lm(as.formula(paste("bwght ~ cigs +", z)), b, weights = w)
keep("ols", c(coef(ols)[2], sqrt(vcovHC(ols, "HC1")[2, 2]),
              sqrt(vcovCL(ols, cluster = b$cigprice, type = "HC1")[2, 2]), summary(ols)$r.squared))

# Gower and Ward on mixed controls: the sizes of the cells, largest first.
set <- read("mroz")[, c("nwifeinc", "huswage", "kidslt6")]; set$kidslt6 <- factor(set$kidslt6)
keep("cells", sort(table(cutree(hclust(daisy(set, "gower"), "ward.D"), 8)), decreasing = TRUE))

# The exogeneity test at a bandwidth of 12.
gap <- predict(lm(as.formula(paste("bwght ~", z)), b[b$cigs == 0, ]), b) - b$bwght
near <- b$cigs > 0 & b$cigs < 12
keep("exogeneity", coef(lm(gap[near] ~ b$cigs[near], weights = 1 - (b$cigs[near] / 12)^2))[1])
off <- lm(as.formula(paste("bwght ~ cigs +", z)), b[b$cigs > 0, ])
keep("exogeneity.linear", mean((b$bwght - predict(off, b))[b$cigs == 0]))

# Two-stage least squares and the probit.
f <- read("labsup")
Z <- cbind(1, f$samesex, f$age, f$educ); X <- cbind(1, f$morekids, f$age, f$educ)
bread <- solve(crossprod(Z, X)); iv <- bread %*% crossprod(Z, f$worked)
meat <- crossprod(Z * c(f$worked - X %*% iv)) * nrow(f) / (nrow(f) - 4)
keep("2sls", c(iv[2], sqrt((bread %*% meat %*% t(bread))[2, 2])))
keep("probit", coef(glm(morekids ~ samesex + age + educ, binomial("probit"), f, epsilon = 1e-14))[2])

# Selection: the control function, least squares and quantile regressions.
m <- read("mroz"); used <- m$hours > 0 & m$hours <= 3000
R <- model.matrix(~ educ + exper + expersq + nwifeinc + age + kidslt6, m); m$V <- NA
for (level in unique(m$hours[used])) {
  fit <- suppressWarnings(glm.fit(R, m$hours <= level, family = binomial(), control = list(epsilon = 1e-13, maxit = 100)))
  m$V[m$hours == level] <- fit$fitted.values[m$hours == level]
}
wage <- lwage ~ educ + V + exper + expersq
keep("selection.mean", coef(lm(wage, m[used, ]))[2:3])
keep("selection.median", coef(rq(wage, 0.5, m[used, ]))[2:3])
keep("selection.distribution", mean(predict(
  glm(I(lwage <= 1.2) ~ educ + V + exper + expersq, binomial(), m[used, ], epsilon = 1e-13),
  transform(m[used, ], educ = 12), type = "response")))
cps <- read("cps91"); cps <- cps[!is.na(cps$lwage), ]
for (tau in c(0.1, 0.5, 0.9))
  keep(paste0("rq.", tau), coef(rq(lwage ~ educ + exper + nwifeinc, tau, cps, weights = 1 + age / 7)))

write.csv(data.frame(key = names(values), value = sprintf("%.12g", values)), "r_values.csv",
          row.names = FALSE, quote = FALSE)
