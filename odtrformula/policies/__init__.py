"""Learn a treatment rule from one training set's pseudo-outcomes, on arrays alone.

A blip is an arm's effect on a person's mean outcome, against the control. A gain is a blip that is
signed so that more is better, minus the arm's cost. A policy is a fitted map from design matrices
to arms, which `rules` wraps for the user.

There are two learners. `ensemble_learning` learns the rule SuperLearner: `base_fits` fits its
library, `metalearner` weights the members, `budget` sets any threshold, and the result is the
policy in `ensemble`. `tree_search` learns a shallow tree. Both maximise an `objective`.
"""
