# A time to event. Tumour response at six weeks steers the urns, while the board monitors survival.
id: lung
title: Adding an antibody to chemotherapy for advanced lung cancer
arms: [chemotherapy, chemotherapy and antibody]
covariates:
  - {name: stage, levels: [III, IV]}
strata: [stage]
outcome: {type: time_to_event, name: survival, label: Overall survival, better: longer, unit: months, events: 250}
secondary_outcomes:
  - {name: response_6w, type: binary, label: Tumour response at six weeks, success: response, failure: no response, due_after_days: 42}
sample_size: 500
design:
  method: interacting_urns
  adapts_on: response_6w
  burn_in: 20
  min_probability: 0.2
monitoring: {looks: [0.5, 1.0], sided: 1, alpha: 0.025}
