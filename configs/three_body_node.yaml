# The three bodies' accelerations as one layer on their augmented positions.
model:
  class_path: nodeflow.tasks.ODEFit
  init_args:
    network: {class_path: nodeflow.networks.GravityNODE}
    solver: {method: dopri5, rtol: 1.0e-8, atol: 1.0e-8}
    learn_initial_state: false
    first_horizon: 1.0  # the network's own first guess is already close
    optimizer: {class_path: nodeflow.tasks.BacktrackingLBFGS, init_args: {max_iter: 5}}
data:
  class_path: nodeflow.data.ThreeBody
trainer:
  max_epochs: 1
  num_sanity_val_steps: 0
  log_every_n_steps: 1
  callbacks: [{class_path: nodeflow.callbacks.OrbitPlot}]
monitor: {warn_growth: null}
