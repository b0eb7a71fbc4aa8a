# Influenza in a boarding school. For your own outbreak, add --data.path FILE.csv with day and in_bed.
model:
  class_path: nodeflow.tasks.ODEFit
  init_args:
    network:
      class_path: nodeflow.networks.SIR
      init_args: {beta: 1.0, gamma: 0.2, population: 763, infected: 1}
    solver: {method: auto, rtol: 1.0e-7, atol: 1.0e-9, max_steps: 3000, compile: true}
    optimizer: {class_path: nodeflow.tasks.GaussNewton}
data:
  class_path: nodeflow.data.TrajectoryTable
  init_args:
    example: boarding_school
    time_column: day
    value_columns: [in_bed]
    state_names: [susceptible, infected, recovered]
trainer:
  max_epochs: 50
  log_every_n_steps: 1
  callbacks: [{class_path: nodeflow.callbacks.TrajectoryPlot}]
monitor: {warn_growth: null}
