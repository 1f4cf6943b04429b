# Age and severity lower the odds of independence, and the treatment raises them by about a half.
covariates:
  site: {Aberdeen: 0.4, Bergen: 0.3, Coimbra: 0.2, Dresden: 0.1}
  age: {mean: 72, sd: 12}
  severity: [0.4, 0.4, 0.2]
  diabetes: [0.75, 0.25]
response:
  placebo: {intercept: 2.8, slopes: {age: -0.03, severity: {moderate: -0.8, major: -2}}}
  anticoagulant: {intercept: 3.2, slopes: {age: -0.03, severity: {moderate: -0.8, major: -2}}}
missing: 0.03
