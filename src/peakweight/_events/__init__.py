"""Event files to tables of selected events. Nothing else reads event files."""
