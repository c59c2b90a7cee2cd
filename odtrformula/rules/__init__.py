"""Rules that can be applied to people, and their compilation from specs."""
