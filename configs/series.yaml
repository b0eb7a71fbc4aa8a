# A latent ODE for your own table: --data.path FILE.csv --data.id_column ID --data.time_column TIME
# Without a path it trains on a small simulated table.
model:
  class_path: nodeflow.tasks.SeriesFit
  init_args:
    network:
      class_path: nodeflow.networks.LatentODE
      init_args: {encoder: gru, encoder_size: 48, latent_size: 16, width: 48, layers: 1, gain: 5.0, samples: 1}
    solver: {method: midpoint, step_size: 0.125, gradient: aca}
    kl_weight: 0.3
    residual_process: true
    decoder_weight: 2.0
    optimizer: {class_path: torch.optim.AdamW, init_args: {lr: 0.01, weight_decay: 0.01}}
    scheduler: {class_path: nodeflow.tasks.OneCycle, init_args: {warmup: 0.1, cycle_momentum: false}}
data:
  class_path: nodeflow.data.SeriesTable
trainer:
  max_epochs: 20
  gradient_clip_val: 1.0
  callbacks: [{class_path: nodeflow.callbacks.SeriesPlot}]
