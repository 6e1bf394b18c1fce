"""`toys`, `reproduce` and `merge`: ensembles of pseudo-experiments."""
