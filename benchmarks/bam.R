# Fits mgcv's bam to train.csv, and predicts test.csv. The argument is the family.
suppressMessages(library(mgcv))
options(warn = -1)
family <- commandArgs(trailingOnly = TRUE)[1]
train <- read.csv("train.csv", stringsAsFactors = TRUE)
test <- read.csv("test.csv")

terms <- c()
for (name in setdiff(names(train), "y")) {
  n_values <- length(unique(train[[name]]))
  if (n_values < 2) next
  if (is.factor(train[[name]])) {
    test[[name]] <- factor(test[[name]], levels(train[[name]]))
    terms <- c(terms, sprintf("s(%s, bs = 're')", name))
  } else if (n_values < 5) {
    terms <- c(terms, name)
  } else {
    terms <- c(terms, sprintf("s(%s, bs = 'cs', k = %d)", name, min(8, n_values - 1)))
  }
}

# The first call loads code, which is no part of a fit.
invisible(bam(y ~ s(x), data = data.frame(x = 1:50, y = sin(1:50)), discrete = TRUE))
seconds <- system.time(
  model <- bam(reformulate(terms, "y"), family = family, data = train, discrete = TRUE)
)[["elapsed"]]
write.csv(
  data.frame(prediction = predict(model, test, type = "response"), seconds = seconds),
  "result.csv",
  row.names = FALSE
)
