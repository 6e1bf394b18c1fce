"""Channels with their weight and methods frozen, as the jobs use them."""
