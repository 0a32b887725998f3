"""The estimator: from draws, treatments, outcomes and a policy to a value and its standard error."""
