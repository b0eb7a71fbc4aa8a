# The three bodies' accelerations as one layer on their augmented positions.
model:
  class_path: nodeflow.tasks.ODEFit
  init_args:
    network: {class_path: nodeflow.networks.GravityNODE}
    solver: {method: dopri5, rtol: 1.0e-5, atol: 1.0e-5, max_steps: 1000}
    learn_initial_state: false
    horizon_growth: 1.25
    weight_penalty: 1.0e-7
    optimizer: {class_path: nodeflow.tasks.BacktrackingLBFGS, init_args: {max_iter: 40, history_size: 100}}
data:
  class_path: nodeflow.data.ThreeBody
trainer:
  max_epochs: 16
  log_every_n_steps: 1
  callbacks: [{class_path: nodeflow.callbacks.OrbitPlot}]
monitor: {warn_growth: null}
