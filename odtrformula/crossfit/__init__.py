"""Cross-fitting on arrays: the folds, the nuisance SuperLearners and the backward loop.

To follow a fit, read the modules in this order.

1. `partition` draws the folds, and names each training set by the folds that it contains.
2. `backward` goes through the steps of the study, from the last to the first.
3. `step_fitting` plans and runs the fits of one step. Each nuisance is a `super_learner`, which
   fits a library of `candidates` by `regression` or `hazards`, and weights them by `stacking`.
4. `nuisances` turns those fits into predictions and pseudo-outcomes. A rule's learner receives them
   in the form that `training` defines.
5. `responses` works out what the step before regresses on, and `step_fit` holds what is kept.

`runner` runs the fits in parallel. Throughout, no outcome or treatment in a fold may reach a fit,
weight or threshold that scores that fold, except under the scheme "whole_sample".
"""
