"""From a workspace to its yield, error, significance and limit. Read `infer.py` first."""
