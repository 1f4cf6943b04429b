# Clot removal cuts the odds of a worse level to 0.6, at every cut of the scale and in both strata.
covariates:
  severity: [0.55, 0.45]
response:
  medical care:
    probabilities:
      - [0.05, 0.12, 0.18, 0.2, 0.2, 0.1, 0.15]
      - [0.01, 0.04, 0.08, 0.14, 0.26, 0.17, 0.3]
  clot removal: {odds_ratio: 0.6}
delay: 40
missing: 0.03
