"""Learning a rule from pseudo-outcomes, on arrays: ensembles, budgets and tree search."""
