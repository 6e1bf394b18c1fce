"""Whole analyses: the stages below, wired together as a config asks."""
