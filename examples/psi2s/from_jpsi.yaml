# The psi(2S), with its weight learned from the J/psi's sWeights. See README.md for the file.
title: ψ(2S) in CMS Open Data
mass: {expression: M, range: [3.3, 4.3], bins: 50, window: [3.54, 3.84], unit: GeV,
       label: dimuon mass}
define:
  pt1: sqrt(px1**2 + py1**2)
  pt2: sqrt(px2**2 + py2**2)
  ptmin: minimum(pt1, pt2)
  etamax: maximum(abs(arcsinh(pz1/pt1)), abs(arcsinh(pz2/pt2)))
selection: Q1*Q2 < 0
data:
  files: [cms_dimuon_2010.csv]
signal:
  files: [cms_dimuon_2010.csv]
  from_peak: {range: [2.8, 3.4], shape: dscb, mass: 3.097}
  peak: {shape: double_gaussian, mass: 3.686, width: 0.03, fraction: 0.5, float: [mass, width]}
  expected_yield: 300
weight: {variables: [ptmin, etamax]}
labels: {ptmin: "softer muon pT [GeV]", etamax: larger muon |η|}
seed: 1
