# An overlay for equations.yaml. STAT5 signalling, which is stiff (Boehm et al. 2014).
model:
  init_args:
    network: {class_path: benchmarks.fitting.models.Stat5}
    bounds:
      decay: &range [1.0e-5, 1.0e+5]
      out_ab: *range
      out_aa: *range
      in_ab: *range
      in_aa: *range
      phos: *range
data:
  init_args:
    value_columns: [pSTAT5A_rel, pSTAT5B_rel, rSTAT5A_rel]
