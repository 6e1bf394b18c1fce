"""Validation checks, each with a figure of merit, a threshold and a verdict."""
