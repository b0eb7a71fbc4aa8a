# An overlay for equations.yaml. Repeated doses in 59 newborns (Grasela and Donn 1985).
model:
  init_args:
    network: {class_path: benchmarks.fitting.models.Phenobarbital}
data:
  init_args:
    id_column: Subject
    value_columns: [conc]
    covariates: [Wt]
    impulses: [dose]
