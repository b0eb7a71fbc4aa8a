# Prey and predators, for --data.path FILE.csv with the columns year, hare and lynx.
model:
  class_path: nodeflow.tasks.ODEFit
  init_args:
    network:
      class_path: nodeflow.networks.LotkaVolterra
      init_args: {a: 1.0, b: 0.05, c: 1.0, d: 0.05}
    solver: {method: dopri5, rtol: 1.0e-7, atol: 1.0e-9, max_steps: 3000, compile: true}
data:
  class_path: nodeflow.data.TrajectoryTable
  init_args: {time_column: year, value_columns: [hare, lynx]}
trainer:
  max_epochs: 50
  log_every_n_steps: 1
  callbacks: [{class_path: nodeflow.callbacks.TrajectoryPlot}]
monitor: {warn_growth: null}
