"""Choosing the weight, the cut and the categories, on sidebands and simulation only."""
