"""Fits, significances and limits of a workspace."""
