"""Modelling one channel: from its scored events to the moments of any method."""
