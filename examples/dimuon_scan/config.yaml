# A scan of CMS dimuon events of 2010 from 2.5 to 12 GeV. README.md says where to get the file.
title: Dimuon scan in CMS Open Data
mass: {expression: M, range: [2.1, 14], bins: 380, spacing: log, unit: GeV, label: dimuon mass}
selection: Q1*Q2 < 0
data:
  files: [cms_dimuon_2010.csv]
signal:
  # The width is scaled with the mass.
  peak: {shape: double_gaussian, mass: 5, width: 0.04, fraction: 0.55, ratio: 1.9}
  expected_yield: 100
background: {family: exppoly, order: 2}
search: {range: [2.5, 12], fit_range: 12}
seed: 1
