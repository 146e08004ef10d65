# Times plm's fit plus test on the CSV file given as the first argument.
suppressMessages(library(plm))
raw <- read.csv(commandArgs(TRUE)[1])
static <- y ~ x0 + x1
dynamic <- y ~ lag(y, 1) + x0 + x1 | lag(y, 2:99)
panel <- function() pdata.frame(raw, index = c("group", "time"))
gmm <- function() pgmm(dynamic, panel(), effect = "individual", model = "twosteps")
jobs <- list(
  gmm = gmm,
  system_gmm = function() {
    pgmm(dynamic, panel(), effect = "individual", model = "twosteps", transformation = "ld")
  },
  hansen = function() sargan(gmm()),
  arellano_bond = function() mtest(gmm(), order = 2),
  wooldridge = function() pwfdtest(static, panel(), h0 = "fe"),
  hausman = function() phtest(static, panel()),
  mundlak = function() phtest(static, panel(), method = "aux", vcov = vcovHC),
  chow = function() pooltest(static, panel(), model = "within"),
  honda_time = function() plmtest(static, panel(), effect = "time"),
  honda_group = function() plmtest(static, panel(), effect = "individual"),
  cd = function() pcdtest(plm(static, panel(), model = "within"))
)
for (name in names(jobs)) {
  # A job that plm cannot do at this size must not stop the others.
  try(cat(name, system.time(suppressWarnings(jobs[[name]]()))[["elapsed"]], "\n"))
}
