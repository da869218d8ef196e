# Runs cv.glmnet on rows.csv, whose columns y and fold come first. The arguments are the
# family and then the ratios.
suppressMessages(library(glmnet))
options(warn = -1)
arguments <- commandArgs(trailingOnly = TRUE)
rows <- as.matrix(read.csv("rows.csv"))
X <- rows[, -(1:2)]
family <- arguments[1]
# The first call loads code, which is no part of a fit.
invisible(cv.glmnet(matrix(sin(1:200), 50), cos(1:50)))

losses <- seconds <- c()
for (ratio in as.numeric(arguments[-1])) {
  seconds <- c(seconds, system.time(
    fit <- cv.glmnet(X, rows[, 1], family = family, foldid = rows[, 2],
                     alpha = ratio, standardize = FALSE)
  )[["elapsed"]])
  losses <- c(losses, min(fit$cvm) / if (family == "gaussian") 1 else 2)
}
write.csv(data.frame(loss = losses, seconds = seconds), "result.csv", row.names = FALSE)
