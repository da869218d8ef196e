# Runs cv.glmnet on rows.csv, whose columns y and fold come first. The arguments are the
# family and then the ratios.
suppressMessages(library(glmnet))
options(warn = -1)
arguments <- commandArgs(trailingOnly = TRUE)
rows <- as.matrix(read.csv("rows.csv"))
X <- rows[, -(1:2)]
y <- rows[, 1]
family <- arguments[1]
# The first call loads code, which is no part of a fit.
invisible(cv.glmnet(matrix(sin(1:200), 50), cos(1:50)))

losses <- seconds <- c()
for (ratio in as.numeric(arguments[-1])) {
  seconds <- c(seconds, system.time(
    fit <- cv.glmnet(X, y, family = family, foldid = rows[, 2],
                     alpha = ratio, standardize = FALSE, keep = TRUE)
  )[["elapsed"]])
  margins <- fit$fit.preval
  by_row <- switch(family,
    gaussian = (margins - y)^2,
    binomial = -plogis(margins * (2 * y - 1), log.p = TRUE),
    multinomial = apply(margins, 3, function(m) log(rowSums(exp(m - m[cbind(seq_along(y), y + 1)]))))
  )
  # The same loss as ours: glmnet's own clips the probabilities at 1e-5.
  by_fold <- rowsum(by_row, rows[, 2]) / tabulate(rows[, 2])
  losses <- c(losses, min(colMeans(by_fold), na.rm = TRUE))
}
write.csv(data.frame(loss = losses, seconds = seconds), "result.csv", row.names = FALSE)
