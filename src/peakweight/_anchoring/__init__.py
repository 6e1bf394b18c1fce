"""Moving a workspace to its own best fit, where s_j and c_j give the right variance."""
