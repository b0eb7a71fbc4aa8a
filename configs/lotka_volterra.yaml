# Hares and lynxes, from 1900 to 1920. For your own, add --data.path FILE.csv with year, hare and lynx.
model:
  class_path: nodeflow.tasks.ODEFit
  init_args:
    network:
      class_path: nodeflow.networks.LotkaVolterra
      init_args: {a: 1.0, b: 0.05, c: 1.0, d: 0.05}
    solver: {method: auto, rtol: 1.0e-7, atol: 1.0e-9, max_steps: 3000, compile: true}
    optimizer: {class_path: nodeflow.tasks.GaussNewton}
data:
  class_path: nodeflow.data.TrajectoryTable
  init_args: {example: pelts, time_column: year, value_columns: [hare, lynx]}
trainer:
  max_epochs: 50
  log_every_n_steps: 1
  callbacks: [{class_path: nodeflow.callbacks.TrajectoryPlot}]
monitor: {warn_growth: null}
