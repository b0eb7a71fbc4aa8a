# A cheaper and better latent ODE for the Hopper: minutes on two cores. Needs: pip install ".[mujoco]"
model:
  class_path: nodeflow.tasks.SeriesFit
  init_args:
    network:
      class_path: nodeflow.networks.LatentODE
      init_args: {encoder: gru, encoder_size: 128, latent_size: 96, width: 128, layers: 1, gain: 5.0, samples: 1}
    solver: {method: midpoint, step_size: 0.125, gradient: aca}
    noise_std: 0.001
    residual_width: 128
    optimizer: {class_path: torch.optim.AdamW, init_args: {lr: 0.012, weight_decay: 0.05, fused: true}}
    scheduler: {class_path: nodeflow.tasks.OneCycle, init_args: {warmup: 0.1, cycle_momentum: false}}
data:
  class_path: nodeflow.data.Hopper
  init_args: {root: data, observed: 0.1, batch_size: 64}
trainer:
  max_epochs: 20
  check_val_every_n_epoch: 5
  gradient_clip_val: 1.0
  callbacks: [{class_path: nodeflow.callbacks.SeriesPlot}]
