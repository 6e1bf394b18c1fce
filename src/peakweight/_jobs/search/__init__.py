"""`search`: a scan over an unknown mass."""
