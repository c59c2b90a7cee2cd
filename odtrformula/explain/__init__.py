"""Summaries of a result: who benefits, what a rule does, and how far to trust it."""
