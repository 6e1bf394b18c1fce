"""Figures, tables and pages. Nothing else draws."""
