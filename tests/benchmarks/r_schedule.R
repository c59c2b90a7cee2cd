# Prices the authors' schedule of fits with R's own learners. Usage: Rscript r_schedule.R DATA.csv
# Prints the processor seconds of one analysis with each library. Each fit is priced at the
# smallest size that the nested folds give it, and nothing is charged for work between fits.
source("r_learners.R")

rows <- read.csv(commandArgs(trailingOnly = TRUE)[1])
covariates <- paste0("W", 1:4)
rows$blip <- (4 * rows$A - 2) * (rows$Y - mean(rows$Y))

seconds <- function(work) {
  work()
  runs <- 0
  started <- sum(proc.time()[1:2])
  while (runs < 3 || sum(proc.time()[1:2]) - started < 1) {
    work()
    runs <- runs + 1
  }
  (sum(proc.time()[1:2]) - started) / runs
}

price <- function(response, columns, univariate, size, binary) {
  train <- rows[seq_len(size), c(columns, response)]
  new <- rows[size + seq_len(size / 9), columns]
  regression <- function(terms) seconds(function() {
    family <- if (binary) binomial() else gaussian()
    predict(glm(reformulate(terms, response), family, train), new, type = "response")
  })
  flexible <- function(name) seconds(function() {
    suppressWarnings(learners[[name]](train[columns], train[[response]], new, binary))
  })
  cumsum(c(
    univariate = sum(sapply(univariate, regression)),
    moderate = sum(sapply(c(".", ".^2"), regression), sapply(c("mars", "net", "svm", "tree"), flexible)),
    aggressive = flexible("forest")
  ))
}

set.seed(1)
fold <- transform(rows[1:90, ], start = rnorm(90), clever = 2 * A)
fluctuation <- seconds(function() glm(Y ~ offset(start), quasibinomial(), fold, weights = clever))
total <- 1331 * price("Y", c("A", covariates), paste("A *", covariates), 729, TRUE) +
  121 * price("blip", covariates, covariates, 810, FALSE) + 11440 * fluctuation
cat(total, "\n")
