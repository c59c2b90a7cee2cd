"""Estimators that users bring: what they hold, their randomness, and their weights."""
