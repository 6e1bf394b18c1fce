# cabinetry fills the histograms. The signal is filled three times, once for each moment of w.
General:
  Measurement: weighted
  POI: mu
  InputPath: "{SamplePath}"
  HistogramFolder: histograms/

Regions:
  - Name: peak
    Variable: mass
    Binning: [100, 103, 106, 109, 112, 115, 118, 120, 122, 124, 126, 128, 130, 132, 135, 138, 141, 144, 147, 150]

Samples:
  # Not `Data: true`, for which cabinetry would ignore the weight.
  - {Name: weighted_data, Tree: events, SamplePath: data.root, Weight: w}
  - {Name: count, Tree: events, SamplePath: signal.root, Weight: genWeight}
  - {Name: first, Tree: events, SamplePath: signal.root, Weight: genWeight * w}
  - {Name: second, Tree: events, SamplePath: signal.root, Weight: genWeight * w**2}
  # cabinetry requires one data sample. These counts are not fitted.
  - {Name: data, Tree: events, SamplePath: data.root, Data: true}

# Required by cabinetry's schema. peakweight adds its own mu to the signal.
NormFactors:
  - {Name: mu, Samples: first}
