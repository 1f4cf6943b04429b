"""Response-adaptive designs that use covariates to share outcomes between strata."""
