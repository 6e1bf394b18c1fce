"""The analysis config: its schema and its YAML reader."""
