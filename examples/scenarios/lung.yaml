# The antibody lowers the hazard of death by 30% and raises the response rate. Patients who respond tend to live longer.
covariates:
  stage: [0.4, 0.6]
response:
  chemotherapy: {median: [16, 10]}
  chemotherapy and antibody: {hazard_ratio: 0.7}
accrual: {duration: 24}
dropout: {median: 120}
steering:
  response: {chemotherapy: 0.3, chemotherapy and antibody: 0.5}
  delay: 30  # six weeks of accrual
  correlation: 0.5
