"""Single learners, as scikit-learn estimators."""
