# The paper's diphoton analysis of CMS Open Data. README.md says where the files are published.
title: H → γγ in CMS Open Data
mass: {expression: mgg, range: [100, 180], bins: 80, window: [115, 135], unit: GeV,
       label: diphoton mass}
triggers:   # any of these; a file may lack some
  - HLT_Diphoton30_18_R9Id_OR_IsoCaloId_AND_HE_R9Id_Mass90
  - HLT_Diphoton30_18_R9Id_OR_IsoCaloId_AND_HE_R9Id_DoublePixelSeedMatch_Mass70
  - HLT_Diphoton30PV_18PV_R9Id_AND_IsoCaloId_AND_HE_R9Id_DoublePixelVeto_Mass55
  - HLT_Diphoton30_18_Solid_R9Id_AND_IsoCaloId_AND_HE_R9Id_Mass55
  - HLT_Diphoton30EB_18EB_R9Id_OR_IsoCaloId_AND_HE_R9Id_DoublePixelVeto_Mass55
objects:
  Photon:   # from here on, Photon_pt[0] is the leading photon that passes
    selection:
      - Photon_pt > 20
      - abs(Photon_eta) < 1.4442 || 1.566 < abs(Photon_eta) < 2.5
      - Photon_electronVeto
      - Photon_cutBased >= 1
    sort_by: Photon_pt
    at_least: 2
define:
  mgg: pair_mass(Photon_pt[0], Photon_eta[0], Photon_phi[0], Photon_pt[1], Photon_eta[1], Photon_phi[1])
  u: min(Photon_mvaID[0], Photon_mvaID[1])
  v: Photon_pt[0] / mgg
  e: max(abs(Photon_eta[0]), abs(Photon_eta[1]))
selection:
  leading pT / m > 1/3: v > 1/3
  subleading pT / m > 1/4: Photon_pt[1] / mgg > 1/4
event_id: event
data:
  files: [Run2016G/*.root, Run2016H/*.root]
  certified: cms_golden_2016.json
signal:
  files: [GluGluHToGG/*.root]
  event_weight: genWeight
  expected_yield: 761   # what the paper injects in its pseudo-experiments
  nominal_mass: 125
weight:
  method: histogram
  variables: [u, v]
  regions: [e < 1.4442]   # both photons in the barrel, and the rest
  quantiles: 30
  alpha: 0.75
background: {family: exppoly, order: 2, strata: 16, shape: fixed}
compare: {cut: true, categories: [4, 8, 16]}
labels: {u: smaller photon mvaID, v: leading photon pT / mass}
seed: 1
