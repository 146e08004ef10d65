# Reference values from plm for the UK employment panel. From this folder:
#
#     SKTESTS_DATA=<folder with empluk.csv.gz> Rscript values.R > values.json
#
# Arrays follow the formula: any intercept or lag first, then wage and capital.
# "se" is clustered by firm with no small-sample factor, or Windmeijer's after
# two-step GMM.

suppressPackageStartupMessages(library(plm))

folder <- Sys.getenv("SKTESTS_DATA")
if (folder == "") stop("Set SKTESTS_DATA to the folder that holds empluk.csv.gz.")
firms <- pdata.frame(
  read.csv(file.path(folder, "empluk.csv.gz")),
  index = c("firm", "year")
)

values <- list()
keep <- function(name, what, value) {
  values[[paste(name, what, sep = "_")]] <<- as.numeric(value)
}
keep_fit <- function(name, fit) {
  clustered <- vcovHC(fit, method = "arellano", type = "HC0", cluster = "group")
  keep(name, "coef", coef(fit))
  keep(name, "se", sqrt(diag(clustered)))
}
keep_test <- function(name, test) {
  keep(name, "statistic", test$statistic)
  if (!is.null(test$parameter)) keep(name, "df", test$parameter)
}
keep_gmm <- function(name, formula, model, collapse = FALSE) {
  fit <- pgmm(formula, firms, effect = "individual", model = model, collapse = collapse)
  keep(name, "coef", coef(fit))
  keep(name, "se", sqrt(diag(vcovHC(fit))))
  keep_test(paste0(name, "_hansen"), sargan(fit, weights = "twosteps"))
}

# Static models
static <- log(emp) ~ log(wage) + log(capital)
within <- plm(static, firms, model = "within")
random <- plm(static, firms, model = "random", random.method = "swar")
pooled <- plm(static, firms, model = "pooling")

keep_fit("within", within)
keep_fit("twoway", plm(static, firms, model = "within", effect = "twoways"))
keep_fit("fd", plm(log(emp) ~ log(wage) + log(capital) - 1, firms, model = "fd"))
keep_fit("random", random)
keep("random", "classical_se", sqrt(diag(vcov(random))))
keep("random", "noise_variance", ercomp(random)$sigma2[["idios"]])
keep("random", "effect_variance", ercomp(random)$sigma2[["id"]])
keep_fit("pooled", pooled)

# Tests
for (effect in c("time", "individual")) {
  keep_test(paste0("honda_", effect), plmtest(pooled, effect = effect, type = "honda"))
}
for (kind in c("cd", "lm", "sclm", "bcsclm", "rho")) {
  keep_test(paste0("pcd_", kind), pcdtest(within, test = kind))
}
keep_test("pcd_by_group", pcdtest(static, firms))
mean_group <- pmg(static, firms, model = "mg")
keep("mean_group", "coef", coef(mean_group)[-1])
keep("mean_group", "se", sqrt(diag(vcov(mean_group)))[-1])
keep_test("wald", pwaldtest(within, test = "F"))
keep_test("hausman", phtest(within, random))
by_firm <- pvcm(static, firms, model = "within")
keep_test("chow_pooled", pooltest(pooled, by_firm))
keep_test("chow_within", pooltest(within, by_firm))

# Two-stage least squares, with output as the instrument for the wage
iv <- log(emp) ~ log(wage) + log(capital) | log(output) + log(capital)
iv_no_intercept <-
  log(emp) ~ log(wage) + log(capital) - 1 | log(output) + log(capital) - 1
keep_fit("iv_within", plm(iv, firms, model = "within"))
keep_fit("iv_fd", plm(iv_no_intercept, firms, model = "fd"))
keep_fit("iv_pooled", plm(iv, firms, model = "pooling"))

# Difference GMM with one lag and no period effects
keep_gmm(
  "gmm_collapsed",
  log(emp) ~ lag(log(emp), 1) + log(wage) + log(capital) | lag(log(emp), 2:99),
  "twosteps",
  collapse = TRUE
)
keep_gmm(
  "gmm_onestep",
  log(emp) ~ lag(log(emp), 1) + log(wage) + log(capital) | lag(log(emp), 2:3),
  "onestep"
)
keep_gmm(
  "gmm_endogenous",
  log(emp) ~ lag(log(emp), 1) + log(wage) + log(capital) |
    lag(log(emp), 2:99) + lag(log(wage), 2:99),
  "twosteps"
)

as_json <- function(value) {
  numbers <- paste(sprintf("%.12g", value), collapse = ", ")
  if (length(value) > 1) paste0("[", numbers, "]") else numbers
}
entries <- c(
  sprintf('  "plm_version": "%s"', packageDescription("plm")$Version),
  sprintf('  "%s": %s', names(values), sapply(values, as_json))
)
cat("{\n", paste(entries, collapse = ",\n"), "\n}\n", sep = "")
