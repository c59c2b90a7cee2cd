"""Parse model formulas, expressions and rule specs."""
