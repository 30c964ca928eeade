# Rscript tests/peers/recordings/with_r.R
library(survival)
library(flexmix)

stopifnot(system2("python", c("-m tests.peers.datasets", shQuote(tempdir()))) == 0)
dataset <- function(name) read.csv(file.path(tempdir(), paste0(name, ".csv")))
travel <- dataset("travel")
yogurt <- dataset("yogurt")
fits <- list()

entry <- function(fit, terms = names(coef(fit))) list(
  llf = as.numeric(logLik(fit)),
  params = as.list(coef(fit)[terms]),
  bse = as.list(sqrt(diag(vcov(fit)))[terms])
)

# With one chosen row in a set, Breslow's likelihood is the exact one.
logit <- choice ~ cost + wait + air + train + bus + strata(set)
fits$logit <- entry(clogit(logit, travel))
fits$robust <- entry(clogit(logit, travel, method = "breslow", cluster = set))
fits$clustered <- entry(clogit(
  choice ~ price + leader + strata(set), yogurt, method = "breslow", cluster = id
))
fits$frequencies <- entry(clogit(
  logit, do.call(rbind, lapply(seq_len(max(travel$party)), function(copy)
    transform(travel[travel$party >= copy, ], set = set + 1000 * copy)))
))
fits$weights <- entry(clogit(
  logit, travel, weights = party, method = "breslow", cluster = set
))
fits$weights$llf <- NULL  # coxph puts the weights into the denominators too.

# A ranking is an order of failures.
fits$ranks <- entry(coxph(Surv(place) ~ cost + wait + strata(set), travel))

rest <- transform(
  travel[travel$choice == 0, ],
  choice = -best_worst, cost = -cost, wait = -wait, set = -set
)
short <- choice ~ cost + wait + strata(set)
fits$best_worst <- entry(clogit(short, rbind(travel, rest)))

pairs <- subset(merge(travel, travel, by = "set"), alt.x != alt.y)
fits$maxdiff <- entry(clogit(short, transform(
  pairs,
  choice = best_worst.x == 1 & best_worst.y == -1,
  cost = cost.x - cost.y, wait = wait.x - wait.y
)))

# Given their totals, Poisson counts are multinomial.
fits$counts <- entry(
  glm(n ~ price + leader + factor(id), poisson, dataset("baskets"), epsilon = 1e-13),
  c("price", "leader")
)
fits$counts$llf <- NULL

fits$matched <- entry(clogit(
  case ~ spontaneous + induced + strata(set), dataset("infertility"), method = "exact"
))

firth <- function(data, terms) {
  data$set <- match(data$set, unique(data$set))  # brglm2 uses these as positions.
  x <- cbind(model.matrix(~ 0 + factor(set), data), as.matrix(data[terms]))
  fit <- brglm2::brglmFit(
    x, data$choice, family = poisson(), fixed_totals = data$set, intercept = FALSE,
    control = list(type = "AS_mean", epsilon = 1e-10, maxit = 300, slowit = 0.5)
  )
  stopifnot(fit$converged)
  as.list(fit$coefficients[terms])
}
fits$firth <- list(params = firth(travel[travel$set <= 30, ], c("cost", "wait", "bus")))
few <- yogurt[yogurt$id <= 6, ]
fits$individuals <- lapply(split(few, few$id), firth, c("price", "leader"))

shortfall <- function(value) {
  held <- clogit(
    choice ~ offset(value * cost) + wait + air + train + bus + strata(set),
    transform(travel, value = value)
  )
  2 * (fits$logit$llf - held$loglik[2]) - qchisq(0.95, 1)
}
fits$profile <- sapply(c(-3, 3), function(step)
  uniroot(shortfall, fits$logit$params$cost + c(0, step), tol = 1e-10)$root)

set.seed(1)
# A choice between two is a logistic regression on their differences.
duels <- dataset("duels")
first <- duels[duels$dannon == 1, ]
first$price <- first$price - duels$price[duels$dannon == 0]
classes <- stepFlexmix(
  cbind(choice, 1 - choice) ~ 0 + price + dannon | id, data = first,
  model = FLXMRglm(family = "binomial"), k = 2, nrep = 3, verbose = FALSE,
  control = list(tolerance = 1e-14, iter.max = 200)
)
by_size <- order(-prior(classes))
fits$classes <- list(
  llf = classes@logLik, shares = prior(classes)[by_size],
  params = unname(parameters(classes)[, by_size])
)

people <- lapply(split(yogurt, yogurt$id), function(one) list(
  y = (which(one$choice == 1) - 1) %% 4 + 1, X = as.matrix(one[c("price", "dannon")])
))
invisible(capture.output(chain <- bayesm::rhierMnlRwMixture(
  list(p = 4, lgtdata = people), list(ncomp = 1), list(R = 12000, keep = 2, nprint = 0)
)))
draws <- sapply(chain$nmix$compdraw[-(1:1000)], function(draw) {
  sds <- sqrt(diag(solve(tcrossprod(draw[[1]]$rooti))))
  setNames(c(draw[[1]]$mu, sds), c("price", "dannon", "sd.price", "sd.dannon"))
})
fits$bayes <- list(params = as.list(rowMeans(draws)), bse = as.list(apply(draws, 1, sd)))

tree <- partykit::lmtree(
  log_wage ~ education | age, data = dataset("wages"), minsize = 50, maxdepth = 2
)
fits$tree <- list(
  sizes = as.vector(table(predict(tree, type = "node"))), params = unname(coef(tree))
)

peers <- c("survival", "brglm2", "flexmix", "bayesm", "partykit")
versions <- sapply(peers, function(p) format(packageVersion(p)), simplify = FALSE)
jsonlite::write_json(
  list(versions = c(R = format(getRversion()), versions), fits = fits),
  "tests/peers/recordings/with_r.json", auto_unbox = TRUE, digits = 10, pretty = TRUE
)
