# An overlay for equations.yaml. Influenza in a boarding school (British Medical Journal 1978).
model:
  init_args:
    network: {class_path: nodeflow.networks.SIR}
data:
  init_args:
    time_column: day
    value_columns: [in_bed]
