# The means and the theta of mgcv's nb(), for test.csv. Its target is y.
suppressMessages(library(mgcv))
train <- read.csv("train.csv", stringsAsFactors = TRUE)
test <- read.csv("test.csv", stringsAsFactors = TRUE)
term <- function(name) {
  x <- train[[name]]
  size <- length(unique(x))
  if (is.factor(x) && size > 2) {
    sprintf("s(%s, bs = 're')", name)
  } else if (is.numeric(x) && size > 4) {
    sprintf("s(%s, k = %d)", name, min(10, size - 1))
  } else {
    name
  }
}
formula <- reformulate(sapply(setdiff(names(train), "y"), term), "y")
model <- gam(formula, nb(), train, method = "REML", select = TRUE)
means <- suppressWarnings(predict(model, test, type = "response"))
result <- data.frame(mean = as.vector(means), theta = model$family$getTheta(TRUE))
write.csv(result, "result.csv", row.names = FALSE)
