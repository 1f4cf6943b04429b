# Sepsicool (Schortgen et al. 2012) as redesigned by Aletti, Ghiglietti and Rosenberger (2018). Cooling helped less
# severe patients and not the more severe, so each severity gets its own urn, and every outcome updates both.
id: sepsicool
title: External cooling in septic shock
arms: [standard, cooling]
covariates:
  - {name: severity, levels: [low, high]}
strata: [severity]
outcome: {type: binary, success: alive, failure: dead}
sample_size: 450
design:
  method: functional_urn
  reinforcement: play_the_winner
