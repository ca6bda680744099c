# Usage: Rscript marked.R JOB FILE. Prints the CPU seconds of a fit with standard errors, and -2 log L.
suppressMessages(library(marked))
args <- commandArgs(TRUE)
data <- read.csv(args[2], colClasses = c(ch = "character"))
by_time <- list(formula = ~time)

jobs <- list(
  dipper_cjs = function() {
    crm(data["ch"], model.parameters = list(Phi = by_time, p = by_time), hessian = TRUE, use.tmb = TRUE, clean = FALSE)
  },
  dipper_popan = function() {
    crm(data["ch"], model = "JS", model.parameters = list(pent = by_time), hessian = TRUE)
  },
  geese = function() {
    data$ch <- chartr("123", "ABC", data$ch)
    by_state <- list(formula = ~stratum)
    moves <- list(formula = ~ -1 + stratum:tostratum)
    crm(data, model = "MSCJS", strata.labels = c("A", "B", "C"), hessian = TRUE, use.tmb = TRUE, clean = FALSE,
        model.parameters = list(S = by_state, p = by_state, Psi = moves))
  },
  cjs_10000 = function() {
    crm(data, model.parameters = list(Phi = list(formula = ~ time + weight), p = by_time),
        hessian = TRUE, use.tmb = TRUE, clean = FALSE)
  }
)

# The first fit compiles the TMB model in the working directory, and is not timed.
fit <- jobs[[args[1]]]()
seconds <- replicate(if (nrow(data) > 1000) 1 else 3, sum(system.time(jobs[[args[1]]]())[1:2]))
cat("\nRESULT", median(seconds), format(fit$results$neg2lnl, digits = 12), "\n")
