"""Estimators, ours and adapted, each reduced to the protocol in ``model.py``."""
