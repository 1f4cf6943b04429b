# A basket trial: one drug, five tumour types, too few patients in each to learn alone.
# Each tumour type's urns borrow from the others until it has outcomes of its own.
id: basket
title: A targeted drug in five tumour types
arms: [standard, targeted]
covariates:
  - {name: tumour, levels: [lung, colon, thyroid, ovary, bile duct]}
strata: [tumour]
outcome: {type: binary, success: response, failure: progression}
sample_size: 200
design:
  method: interacting_urns
  borrowing: vanishing
  burn_in: 5
  min_probability: 0.1
