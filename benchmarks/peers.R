# Times one task of an R package, with its default settings. peers.py calls this as
#   Rscript peers.R TASK CSV [ARGUMENTS]
# and reads the lines that start with "result".

arguments <- commandArgs(trailingOnly = TRUE)
task <- arguments[1]
table <- unname(as.matrix(read.csv(arguments[2], header = FALSE)))
storage.mode(table) <- "double"
numbers <- as.numeric(arguments[-(1:2)])

now <- function() sum(proc.time()[c("user.self", "sys.self")])  # CPU seconds, to a millisecond
report <- function(name, values) cat("result", name, sprintf("%.17g", values), "\n")

# The table's columns are a block number, nu, and q values. A block's first q rows hold its
# correlation matrix, and the others its limits.
time_cdf <- function(evaluate) {
  q <- ncol(table) - 2
  blocks <- lapply(split(seq_len(nrow(table)), table[, 1]), function(rows) list(
    limits = table[rows[-(1:q)], -(1:2), drop = FALSE],
    corr = table[rows[1:q], -(1:2)],
    nu = table[rows[1], 2]
  ))
  evaluate(blocks[[1]]$limits[1, , drop = FALSE], blocks[[1]]$corr, blocks[[1]]$nu)
  seconds <- c()
  repeat {
    start <- now()
    values <- lapply(blocks, function(block) do.call(evaluate, block))
    seconds <- c(seconds, now() - start)
    if (sum(seconds) > numbers[1]) break
  }
  report("seconds", mean(seconds))
  report("values", unlist(values))
}

time_fit <- function(fit) {
  start <- now()
  result <- fit()
  report("seconds", now() - start)
  report("log_likelihood", result$loglik)
  report("iterations", if (is.null(result$iter)) sum(result$lk != 0) else result$iter)
}

# The table's columns are a label, a fold, and the data. `measure` gets a fold's rows as a mask.
over_folds <- function(measure) {
  Reduce(`+`, lapply(unique(table[, 2]), function(k) measure(table[, 2] == k))) / nrow(table)
}

run_mclust <- function(classes) {
  suppressMessages(library(mclust))
  labels <- table[, 1]
  X <- table[, -(1:2), drop = FALSE]
  if (classes) {
    figures <- over_folds(function(out) {
      fit <- MclustDA(X[!out, ], labels[!out], modelType = "EDDA", verbose = FALSE)
      z <- predict(fit, X[out, ])$z
      true <- match(labels[out], colnames(z))
      c(sum(max.col(z, "first") != true), -sum(log(pmax(1e-15, z[cbind(seq_along(true), true)]))))
    })
    report("error", figures[1])
    return(report("log_loss", figures[2]))
  }
  report("score", over_folds(function(out) {
    sum(predict(densityMclust(X[!out, ], plot = FALSE, verbose = FALSE), X[out, ], logarithm = TRUE))
  }))
  agreement <- function(...) adjustedRandIndex(labels, Mclust(X, ..., verbose = FALSE)$classification)
  report("ari_free", agreement())
  report("ari_given", agreement(G = length(unique(labels))))
}

set.seed(1)
if (task == "mvtnorm") {
  time_cdf(function(limits, corr, nu) {
    apply(limits, 1, function(x) mvtnorm::pmvt(upper = x, corr = corr, df = nu))
  })
} else if (task == "mvtnorm points") {
  time_cdf(function(limits, corr, nu) {
    rule <- mvtnorm::GenzBretz(maxpts = numbers[2], abseps = 0, releps = 0)
    apply(limits, 1, function(x) mvtnorm::pmvt(upper = x, corr = corr, df = nu, algorithm = rule))
  })
} else if (task == "mvtnorm TVPACK") {
  time_cdf(function(limits, corr, nu) {
    rule <- mvtnorm::TVPACK()
    lower <- rep(-Inf, ncol(corr))
    df <- if (is.finite(nu)) nu else 0
    apply(limits, 1, function(x) mvtnorm::pmvt(lower, x, corr = corr, df = df, algorithm = rule))
  })
} else if (task == "mnormt") {
  time_cdf(function(limits, corr, nu) {
    if (is.finite(nu)) return(mnormt::pmt(limits, S = corr, df = nu))
    mnormt::pmnorm(limits, rep(0, ncol(corr)), corr)
  })
} else if (task == "EMMIXcskew") {
  suppressMessages(library(EMMIXcskew))
  time_fit(function() fmcfust(numbers[1], table, q = ncol(table), itmax = numbers[2]))
} else if (task == "EMMIXskew") {
  suppressMessages(library(EMMIXskew))
  time_fit(function() EmSkew(table, numbers[1], distr = "mst", debug = FALSE))
} else if (startsWith(task, "mclust")) {
  run_mclust(task == "mclust classes")
} else {
  stop("unknown task: ", task)
}
