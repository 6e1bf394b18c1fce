# The three Upsilon states in CMS dimuon events of 2010. README.md says where to get the file.
title: Υ(nS) in CMS Open Data
mass: {expression: M, range: [8.5, 11.5], bins: 75, window: [9.1, 9.8], unit: GeV,
       label: dimuon mass}
selection: Q1*Q2 < 0
data:
  files: [cms_dimuon_2010.csv]
signal:
  peak: {shape: double_gaussian, mass: 9.460, width: 0.08, fraction: 0.6, ratio: 1.9,
         float: [mass, width]}
  expected_yield: 1500
background:
  family: exppoly
  order: 2
  components:
    - name: Υ(2S)
      peak: {shape: double_gaussian, mass: 10.023, width: 0.085, fraction: 0.6, ratio: 1.9,
             float: mass}
    - name: Υ(3S)
      peak: {shape: double_gaussian, mass: 10.355, width: 0.088, fraction: 0.6, ratio: 1.9,
             float: mass}
