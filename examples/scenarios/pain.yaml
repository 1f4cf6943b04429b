# The block lowers pain by 8 points, or by 5 after opioids. Scores arrive about ten enrollments later.
# Usual care varies more, so the target gives it slightly over half of the patients although it is the worse arm.
covariates:
  prior opioids: [0.7, 0.3]
response:
  usual care: [48, 58]
  nerve block: [40, 53]
sd: {usual care: 18, nerve block: 15}
delay: {mean: 10}
missing: 0.05
