"""`bias`: what each background function makes of toys from each other one."""
