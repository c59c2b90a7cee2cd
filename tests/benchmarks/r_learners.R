# The R counterparts of the paper's flexible learners. Each fits, then predicts `new`.
suppressPackageStartupMessages({
  library(earth); library(nnet); library(e1071); library(rpart); library(randomForest)
})

net <- function(x, y, new, binary) {
  predict(nnet(x, y, size = 2, maxit = 500, linout = !binary, trace = FALSE), new)
}

learners <- list(
  mars = function(x, y, new, binary) {
    fit <- earth(x, y, degree = 2, penalty = 3, nk = max(21, 2 * ncol(x) + 1),
                 glm = if (binary) list(family = binomial))
    predict(fit, new, type = "response")
  },
  net = net,
  net_standardised = function(x, y, new, binary) {
    x <- scale(x)
    new <- scale(new, attr(x, "scaled:center"), attr(x, "scaled:scale"))
    if (binary) net(x, y, new, TRUE) else mean(y) + sd(y) * net(x, scale(y), new, FALSE)
  },
  svm = function(x, y, new, binary) {
    if (!binary) return(predict(svm(x, y, type = "nu-regression", nu = 0.5, fitted = FALSE), new))
    fit <- svm(x, factor(y), type = "nu-classification", nu = 0.5, probability = TRUE,
               fitted = FALSE)
    attr(predict(fit, new, probability = TRUE), "probabilities")[, "1"]
  },
  tree = function(x, y, new, binary) {
    fit <- rpart(y ~ ., data.frame(y, x), method = if (binary) "class" else "anova",
                 cp = 0.01, minsplit = 20, minbucket = 7, xval = 0)
    if (binary) predict(fit, new)[, 2] else predict(fit, new)
  },
  forest = function(x, y, new, binary) {
    if (!binary) return(predict(randomForest(x, y, ntree = 1000, nodesize = 5), new))
    predict(randomForest(x, factor(y), ntree = 1000, nodesize = 1), new, type = "vote")[, "1"]
  }
)
