"""Pseudo-experiments drawn from the events' own law, never from the likelihood."""
