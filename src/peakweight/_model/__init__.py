"""A workspace as typed objects, and its likelihood. It knows nothing of events or of fitting."""
