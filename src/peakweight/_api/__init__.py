"""The calls and result objects that users see."""
