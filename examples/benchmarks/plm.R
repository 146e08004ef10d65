# Times plm's fit plus test on the CSV file given as the first argument.
suppressMessages(library(plm))
raw <- read.csv(commandArgs(TRUE)[1])
model <- y ~ x0 + x1
dynamic <- y ~ lag(y, 1) + x0 + x1 | lag(y, 2:99)
panel <- function() pdata.frame(raw, index = c("group", "time"))
gmm <- function() pgmm(dynamic, panel(), effect = "individual", model = "twosteps")
jobs <- list(
  gmm = gmm,
  hansen = function() sargan(gmm()),
  arellano_bond = function() mtest(gmm(), order = 2),
  wooldridge = function() pwfdtest(model, panel(), h0 = "fe"),
  hausman = function() phtest(model, panel()),
  mundlak = function() phtest(model, panel(), method = "aux", vcov = vcovHC),
  chow = function() pooltest(model, panel(), model = "within"),
  honda_time = function() plmtest(model, panel(), effect = "time"),
  honda_group = function() plmtest(model, panel(), effect = "individual"),
  cd = function() pcdtest(plm(model, panel(), model = "within"))
)
for (name in names(jobs)) {
  cat(name, system.time(suppressWarnings(jobs[[name]]()))[["elapsed"]], "\n")
}
