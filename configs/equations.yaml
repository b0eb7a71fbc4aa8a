# Your own equations on your own table: add --model.network MODULE.CLASS and --data.path FILE.csv.
model:
  class_path: nodeflow.tasks.ODEFit
  init_args:
    solver: {method: auto, rtol: 1.0e-7, atol: 1.0e-9, max_steps: 3000, compile: true}
    optimizer: {class_path: nodeflow.tasks.GaussNewton}
data:
  class_path: nodeflow.data.TrajectoryTable
trainer:
  max_epochs: 50
  log_every_n_steps: 1
  callbacks: [{class_path: nodeflow.callbacks.TrajectoryPlot}]
monitor: {warn_growth: null}
