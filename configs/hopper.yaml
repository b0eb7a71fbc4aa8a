# The paper's latent ODE on the Hopper, with 10% of the times observed. Needs: pip install ".[mujoco]"
model:
  class_path: nodeflow.tasks.SeriesFit
  init_args:
    network: {class_path: nodeflow.networks.LatentODE}
    solver: {method: dopri5, rtol: 1.0e-3, atol: 1.0e-4, gradient: aca, warm_start: true}
    noise_std: 0.001
    kl_delay: 10
    kl_annealing: 0.99
    optimizer: {class_path: torch.optim.Adamax, init_args: {lr: 0.01}}
    scheduler: {class_path: nodeflow.tasks.DecayToFloor, init_args: {gamma: 0.999, floor: 0.001}}
    scheduler_interval: step
data:
  class_path: nodeflow.data.Hopper
  init_args: {root: data, observed: 0.1, batch_size: 50}
trainer:
  max_epochs: 300
  callbacks: [{class_path: nodeflow.callbacks.SeriesPlot}]
