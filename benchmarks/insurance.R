# Fits mgcv's gam to the claims in train.csv, with an offset and three random effects.
suppressMessages(library(mgcv))
train <- read.csv("train.csv", stringsAsFactors = TRUE)
model <- gam(
  Claims ~ s(District, bs = "re") + s(Group, bs = "re") + s(Age, bs = "re") +
    offset(log(Holders)),
  family = poisson, data = train, method = "REML"
)
write.csv(data.frame(prediction = fitted(model)), "result.csv", row.names = FALSE)
