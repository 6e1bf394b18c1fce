"""Workspaces and their likelihood. Knows histograms, never events."""
