"""Estimators of the failure probability, its error and its derivatives."""
