"""The streams that a seed is split into, and the seeds that are fixed.

Changing a number here changes the results that a seed gives.
"""

# Each use of a fit's seed has its own stream, so that adding one leaves the others' draws alone.
# A learner's seed extends the stream of its role by the training set and the learner's own parts.
SEED_STREAMS = {
    "folds": 0,
    "parts": 1,
    "outcome": 2,
    "propensity": 3,
    "missingness": 4,
    "rule": 5,
    "repeats": 6,
    "censoring": 7,
    "competing": 8,
    "cost": 9,
    "importance": 10,
}

# The streams of a simulated study with stages. Each later stage takes the next number.
SIMULATION_STREAMS = {"outcome": 0, "first_stage": 1}

# For draws that should depend on the data alone, such as the shuffles in a check of the data.
FIXED_SEED = 0
# For the large population in which a simulation's true values are computed.
POPULATION_SEED = 20210603
