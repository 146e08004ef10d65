"""From other libraries' estimators to models."""
