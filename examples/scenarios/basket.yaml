# The drug works in three tumour types, a little in a fourth, and not in the rarest.
covariates:
  tumour: [0.3, 0.3, 0.15, 0.15, 0.1]
response:
  standard: 0.2
  targeted: [0.5, 0.5, 0.45, 0.3, 0.2]
delay: 5
