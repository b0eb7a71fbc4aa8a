# lightning.pytorch==2.6.6
seed_everything: 0
trainer:
  accelerator: cpu
  strategy: auto
  devices: auto
  num_nodes: 1
  precision: null
  logger: null
  callbacks:
  - class_path: nodeflow.callbacks.OrbitPlot
  fast_dev_run: false
  max_epochs: 1
  min_epochs: null
  max_steps: -1
  min_steps: null
  max_time: null
  limit_train_batches: 2
  limit_val_batches: null
  limit_test_batches: null
  limit_predict_batches: null
  overfit_batches: 0.0
  val_check_interval: null
  check_val_every_n_epoch: 1
  num_sanity_val_steps: 0
  log_every_n_steps: 10
  enable_checkpointing: null
  enable_progress_bar: false
  enable_model_summary: false
  accumulate_grad_batches: 1
  gradient_clip_val: null
  gradient_clip_algorithm: null
  deterministic: null
  benchmark: null
  inference_mode: true
  use_distributed_sampler: true
  profiler: null
  detect_anomaly: false
  barebones: false
  plugins: null
  sync_batchnorm: false
  reload_dataloaders_every_n_epochs: 0
  default_root_dir: runs
  enable_autolog_hparams: true
  model_registry: null
model:
  class_path: nodeflow.tasks.NextStepFit
  init_args:
    network:
      class_path: nodeflow.networks.OrbitLSTM
      init_args:
        bodies: 3
        hidden_size: 3
        augmented: false
    window: 20
    context: 10
    solver: null
    optimizer:
      class_path: torch.optim.Adam
      init_args:
        lr: 0.01
        betas:
        - 0.9
        - 0.999
        eps: 1.0e-08
        weight_decay: 0.0
        amsgrad: false
        foreach: null
        maximize: false
        capturable: false
        differentiable: false
        fused: null
        decoupled_weight_decay: false
    scheduler:
      class_path: torch.optim.lr_scheduler.ExponentialLR
      init_args:
        gamma: 0.999
        last_epoch: -1
    scheduler_interval: step
data:
  class_path: nodeflow.data.ThreeBody
  init_args:
    masses:
    - 1.1
    - 1.1
    - 0.9
    positions: null
    velocities: null
    gravity: 1.4513713
    horizon: 0.1
    test_horizon: null
    points: 30
    noise: 0.0
    noise_seed: 0
    steps_per_epoch: 250
monitor:
  warn_growth: 5.0
  nfe_budget: null
ckpt_path: null
