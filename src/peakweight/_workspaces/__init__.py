"""Workspaces as users hold them: built from histograms, edited, fitted and exported."""
