"""Maximum-likelihood fits of the kernel, for one dataset or for many at once."""
