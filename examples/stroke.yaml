# An ordinal outcome. The arms are compared by a rank test over the whole scale.
id: stroke
title: Clot removal after a large stroke
arms: [medical care, clot removal]
covariates:
  - {name: severity, levels: [moderate, severe]}
strata: [severity]
outcome:
  type: ordinal
  name: rankin_90
  label: Modified Rankin scale at day 90
  levels: ["0", "1", "2", "3", "4", "5", "6"]
  better: lower
  due_after_days: 90
sample_size: 400
design: {method: permuted_blocks}
monitoring: {looks: [0.5, 1.0]}
