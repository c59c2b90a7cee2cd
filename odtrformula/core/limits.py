"""Sizes past which input is refused before any work starts, or below which it is doubted."""

MAX_FORMULA_LENGTH = 50_000
MAX_NESTING = 40
MAX_DESIGN_COLUMNS = 5_000
MAX_DESIGN_CELLS = 1_000_000_000
MAX_TERM_ORDER = 10
MAX_ARMS = 20
MAX_MULTINOMIAL_COEFFICIENTS = 5_000
MAX_EMBEDDED_REGIMES = 64
MAX_FOLDS = 200
MAX_IMPUTATIONS = 200
MAX_PERIODS = 500
MAX_COHORT_PERIODS = 240
MAX_REPEATS = 200
MAX_STAGES = 50
MAX_SUBGROUPS = 50
MAX_TREE_DEPTH = 3
MAX_TREE_COLUMNS = {1: MAX_DESIGN_COLUMNS, 2: 300, 3: 30}

FEW = 10  # people in an arm, or events, below which intervals are doubtful
FEW_CLUSTERS = 30
SMALLEST_SHOWN = 5  # people in a group whose own figures may appear
LEAST_PROBABILITY = 1e-12  # keeps a weight finite where the user has set no floor
