# The p-values of mgcv's terms, for each draw in train.csv. The argument is the family.
suppressMessages(library(mgcv))
family <- switch(commandArgs(trailingOnly = TRUE)[1],
  gaussian = gaussian(), binomial = binomial(), poisson = poisson(),
  tweedie = Tweedie(1.5, link = "log")
)
train <- read.csv("train.csv", stringsAsFactors = TRUE)
columns <- setdiff(names(train), c("draw", "y"))
is_smooth <- sapply(train[columns], function(x) is.numeric(x) && length(unique(x)) > 2)
formula <- reformulate(ifelse(is_smooth, sprintf("s(%s)", columns), columns), "y")
found <- t(sapply(split(train, train$draw), function(rows) {
  tests <- anova(gam(formula, family, rows, method = "REML"))
  c(tests$s.pv, tests$pTerms.pv)
}))
colnames(found) <- c(columns[is_smooth], columns[!is_smooth])
write.csv(found, "result.csv", row.names = FALSE)
