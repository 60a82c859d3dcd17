"""The one path that every method takes: problem, estimator, standard errors, tests, storage."""
