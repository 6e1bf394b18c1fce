"""Loading the samples that a config names, as each channel's events."""
