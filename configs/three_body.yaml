# Newton's law with unknown masses. The starting guess is --model.network.masses, the truth --data.masses.
model:
  class_path: nodeflow.tasks.ODEFit
  init_args:
    network: {class_path: nodeflow.networks.Gravity}
    # Close encounters magnify the solver's error as they do any other, hence the tight tolerance.
    solver: {method: dopri8, rtol: 1.0e-11, atol: 1.0e-11, compile: true}
    optimizer: {class_path: nodeflow.tasks.GaussNewton}
    learn_initial_state: false
    horizon_growth: 3.0
data:
  class_path: nodeflow.data.ThreeBody
trainer:
  max_epochs: 30
  num_sanity_val_steps: 0
  log_every_n_steps: 1
  callbacks: [{class_path: nodeflow.callbacks.OrbitPlot}]
monitor: {warn_growth: null}
