# A continuous outcome. The target gives the least total pain for a fixed precision of the comparison.
id: pain
title: Nerve block for pain after knee replacement
arms: [usual care, nerve block]
covariates:
  - {name: prior opioids, levels: [no, yes]}
strata: [prior opioids]
outcome: {type: continuous, better: lower, min: 0, max: 100}
sample_size: 240
design:
  method: dbcd
  target: zhang_rosenberger
  burn_in: 10
  min_probability: 0.2
