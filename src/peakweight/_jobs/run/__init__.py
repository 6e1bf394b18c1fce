"""`run`: the methods compared at one known mass."""
