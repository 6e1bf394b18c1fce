"""Moment histograms, and the smooth shapes fitted to them."""
