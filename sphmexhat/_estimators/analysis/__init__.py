"""What every estimator does with its pipeline: measure, debias, fit and simulate."""
