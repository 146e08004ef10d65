"""The one place that turns users' labels and tables into checked arrays."""
