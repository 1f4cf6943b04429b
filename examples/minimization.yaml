# A multi-centre trial with too many prognostic factors to stratify by. Minimization balances each of them, and the
# sites, while giving two patients the new treatment for every one on placebo.
id: stroke
title: Early anticoagulation after ischaemic stroke
arms:
  - {name: placebo, ratio: 1}
  - {name: anticoagulant, ratio: 2}
sites: [Aberdeen, Bergen, Coimbra, Dresden]
covariates:
  - {name: age, min: 18, max: 110, cuts: [60, 75]}
  - {name: severity, levels: [minor, moderate, major]}
  - {name: diabetes, levels: [no, yes]}
outcome: {type: binary, success: independent, failure: dependent or dead}
sample_size: 600
blinding: double
design:
  method: minimization
  factors: [site, age, severity, diabetes]
  weights: {severity: 2}
  p: 0.8
