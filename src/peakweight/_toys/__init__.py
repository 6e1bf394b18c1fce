"""Pseudo-experiments drawn from the events' own distributions, never from the likelihood."""
