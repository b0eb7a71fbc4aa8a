# An overlay for equations.yaml. The isomerisation of pinene (Fuguitt and Hawkins 1947).
model:
  init_args:
    network: {class_path: benchmarks.fitting.models.Pinene}
    learn_initial_state: false
data:
  init_args:
    time_column: minutes
