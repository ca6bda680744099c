# Usage: Rscript woodchat.R JOB FOLDER. Prints the smallest effective sample size per CPU second.
# The model is tuned for JAGS: m-arrays by rows, and the broods as two totals.
suppressMessages(library(rjags))
table_of <- function(name) read.csv(file.path(commandArgs(TRUE)[2], paste0("woodchat5_", name, ".csv")))
birds <- table_of("capture_histories")
broods <- table_of("productivity")
counts <- table_of("counts")$count
K <- length(counts)

# By stage at release, year of release, and year of next capture less one; K is never.
m <- array(0, c(2, K - 1, K))
seen <- as.matrix(birds[paste0("y", 1:K)])
for (i in seq_len(nrow(seen))) {
  years <- which(seen[i, ] == 1)
  for (j in seq_along(years)[years < K]) {
    cell <- cbind(if (j == 1) birds$age[i] else 2, years[j], c(years - 1, K)[j + 1])
    m[cell] <- m[cell] + 1
  }
}

model <- "model {
  p ~ dunif(0, 1)
  sigma ~ dunif(0.5, 100)
  for (gap in 1:(K - 1)) { missed[gap] <- pow(s[2] * (1 - p), gap - 1) }
  for (a in 1:2) {
    s[a] ~ dunif(0, 1)
    f[a] ~ dunif(0, 10)
    young[a] ~ dpois(f[a] * mothers[a])
    N[a, 1] ~ dcat(flat)
    for (gap in 1:(K - 1)) { again[a, gap] <- s[a] * missed[gap] * p }
    for (t in 1:(K - 1)) {
      cell[a, t, t:(K - 1)] <- again[a, 1:(K - t)]
      cell[a, t, K] <- 1 - sum(again[a, 1:(K - t)])
      m[a, t, t:K] ~ dmulti(cell[a, t, t:K], released[a, t])
    }
  }
  for (t in 2:K) {
    N[1, t] ~ dpois(s[1] * (f[1] * N[1, t - 1] + f[2] * N[2, t - 1]) / 2)
    N[2, t] ~ dbin(s[2], N[1, t - 1] + N[2, t - 1])
  }
  for (t in 1:K) { counts[t] ~ dnorm(N[1, t] + N[2, t], 1 / sigma^2) }
}"
data <- list(K = K, m = m, released = apply(m, 1:2, sum), counts = counts, flat = rep(1, 300),
             young = c(tapply(broods$fledglings, broods$mother_age, sum)), mothers = c(table(broods$mother_age)))
start <- list(N = matrix(round(mean(counts) / 2), 2, K), .RNG.name = "base::Mersenne-Twister", .RNG.seed = 1)
seconds <- system.time({
  chain <- jags.model(textConnection(model), data, start, n.adapt = 1000, quiet = TRUE)
  update(chain, 1000, progress.bar = "none")
  draws <- coda.samples(chain, c("s", "p", "f", "sigma"), 40000, progress.bar = "none")
})
cat("\nRESULT", min(effectiveSize(draws)) / sum(seconds[1:2]), mean(draws[[1]][, "s[2]"]), "\n")
