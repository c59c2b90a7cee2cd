# The R side of learner_accuracy.py. Usage: Rscript learner_accuracy.R FOLDER
# Reads FOLDER/jobs.csv and the splits that it names; writes FOLDER/errors.csv.
source("r_learners.R")

folder <- commandArgs(trailingOnly = TRUE)[1]
jobs <- read.csv(file.path(folder, "jobs.csv"))
jobs$error <- jobs$seconds <- NA_real_
for (file in unique(jobs$file)) {
  rows <- read.csv(file.path(folder, file))
  train <- rows[rows$train == 1, ]
  test <- rows[rows$train == 0, ]
  columns <- setdiff(names(rows), c("y", "train"))
  for (job in which(jobs$file == file)) {
    set.seed(job)
    learner <- learners[[jobs$learner[job]]]
    started <- proc.time()
    predicted <- tryCatch(
      suppressWarnings(learner(train[columns], train$y, test[columns], all(rows$y %in% 0:1))),
      error = function(problem) {
        message(file, ", ", jobs$learner[job], ": ", conditionMessage(problem))
        NA
      }
    )
    jobs$seconds[job] <- sum((proc.time() - started)[1:2])
    jobs$error[job] <- mean((predicted - test$y)^2)
  }
}
write.csv(jobs, file.path(folder, "errors.csv"), row.names = FALSE)
