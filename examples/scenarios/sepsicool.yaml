# Survival at 14 days as Aletti, Ghiglietti and Rosenberger (2018) take it from the Sepsicool trial.
covariates:
  severity: [0.5, 0.5]
response:
  standard: 0.657
  cooling: [0.842, 0.406]
