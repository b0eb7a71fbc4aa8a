# An overlay for equations.yaml. A heater whose power changes each second (Dowling Lab).
model:
  init_args:
    network: {class_path: benchmarks.fitting.models.Heater}
data:
  init_args:
    value_columns: [T1]
    state_names: [heater, T1]
    inputs: {Q1: hold}
