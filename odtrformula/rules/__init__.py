"""The rules that users hold, and the plans for those that are yet to be learned.

`regimes` reads the `rules` argument of a fit, and gives each rule an entry for every step.
`resolve` turns a known rule into assignment probabilities, with the classes in `known`. `plans`
compiles a rule that must be learned, and after the fit wraps it as a rule from `learned` or `tree`.
`description` and `outline` put a learned rule into words.
"""
