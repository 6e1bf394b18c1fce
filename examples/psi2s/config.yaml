# The psi(2S) in CMS dimuon events of 2010. README.md says where to get the file.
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
# The J/psi stands in for simulation. Its sidebands get weight -1 and are folded onto its peak,
# and the mass is then scaled up to the psi(2S)'s.
signal:
  files: [cms_dimuon_2010.csv]
  selection: (M > 2.85) & (M < 3.35)
  event_weight: where(abs(M - 3.1) < 0.125, 1, -1)
  mass: 1.19025 * where(M < 2.975, M + 0.125, where(M > 3.225, M - 0.125, M))
  expected_yield: 300
weight: {method: histogram, variables: [ptmin, etamax], quantiles: 8, alpha: 0.5}
background: {family: exppoly, order: 2, shape: profiled}
compare: {cut: true, categories: [4, 8, 16]}
search: {range: [3.4, 4.2]}
labels: {ptmin: "softer muon pT [GeV]", etamax: larger muon |η|}
seed: 1
