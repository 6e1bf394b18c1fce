"""`demo` and `init`: files to start from."""
