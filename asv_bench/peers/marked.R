# Usage: Rscript marked.R JOB FILE. Prints the CPU seconds of a fit with standard errors, and -2 log L.
suppressMessages(library(marked))
args <- commandArgs(TRUE)
data <- read.csv(args[2], colClasses = c(ch = "character"))
by_time <- list(formula = ~time)
by_state <- list(formula = ~stratum)

jobs <- list(
  dipper_cjs = function(...) crm(data["ch"], model.parameters = list(Phi = by_time, p = by_time), ...),
  dipper_popan = function(...) crm(data["ch"], model = "JS", model.parameters = list(pent = by_time), ...),
  geese = function(...) {
    moves <- list(formula = ~ -1 + stratum:tostratum)
    crm(transform(data, ch = chartr("123", "ABC", ch)), model = "MSCJS", strata.labels = c("A", "B", "C"),
        model.parameters = list(S = by_state, p = by_state, Psi = moves), ...)
  },
  year_effects = function(...) {
    crm(data, model.parameters = list(Phi = list(formula = ~ w + (1 | time))), ...)
  },
  cjs_10000 = function(...) {
    crm(data, model.parameters = list(Phi = list(formula = ~ time + weight), p = by_time), ...)
  }
)
with_tmb <- args[1] != "dipper_popan"
fit_once <- function() jobs[[args[1]]](hessian = TRUE, use.tmb = with_tmb, clean = FALSE)

# The first fit compiles any TMB model in the working directory, and is not timed.
fit <- fit_once()
seconds <- replicate(if (nrow(data) > 1000) 1 else 3, sum(system.time(fit_once())[1:2]))
cat("\nRESULT", median(seconds), format(fit$results$neg2lnl, digits = 12), "\n")
