"""Whole jobs, as peers over the core. None imports another."""
