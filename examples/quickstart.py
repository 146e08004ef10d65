"""Check a wage regression on 545 men observed for eight years, and mend it."""

from sktests import diagnose
from sktests.datasets import load_wage_panel

df = load_wage_panel().frame

# What is wrong, how much it matters and what to do.
found = diagnose("lwage ~ expersq + married + union | nr", df, time="year")
print(found, end="\n\n")

# The same for the model with those remedies made.
print(found.apply())
