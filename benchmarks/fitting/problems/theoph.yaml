# An overlay for equations.yaml. One oral dose in 12 subjects (Boeckmann, Sheiner and Beal 1994).
model:
  init_args:
    network: {class_path: benchmarks.fitting.models.Theophylline}
data:
  init_args:
    id_column: Subject
    value_columns: [conc]
    covariates: [Dose]
