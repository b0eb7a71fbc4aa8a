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
  - class_path: nodeflow.callbacks.SeriesPlot
    init_args:
      every_n_epochs: 10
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
  gradient_clip_val: 1.0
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
  class_path: nodeflow.tasks.SeriesFit
  init_args:
    network:
      class_path: nodeflow.networks.LatentODE
      init_args:
        features: 1
        latent_size: 3
        encoder: gru
        encoder_size: 3
        width: 3
        layers: 1
        gain: 5.0
        samples: 1
    noise_std: 0.001
    kl_weight: 1.0
    kl_delay: 0
    kl_annealing: 0.0
    residual_process: false
    decoder_weight: 0.0
    band: 0.9
    through_observed: false
    residual_width: 3
    solver:
      method: midpoint
      rtol: 1.0e-05
      atol: 1.0e-05
      gradient: aca
      step_size: 0.125
      first_step: null
      max_steps: 10000
      graph_budget_mb: 256.0
      warm_start: false
      compile: false
      min_step: null
      max_step: null
      step_times: []
      jump_times: []
      norm: null
      controller: i
      adjoint_method: null
      adjoint_rtol: null
      adjoint_atol: null
      adjoint_step_size: null
      adjoint_seminorm: true
      sync_steps: null
      per_sample: false
      max_checkpoints: null
      control_gradient: false
    optimizer:
      class_path: torch.optim.AdamW
      init_args:
        lr: 0.012
        betas:
        - 0.9
        - 0.999
        eps: 1.0e-08
        weight_decay: 0.05
        amsgrad: false
        maximize: false
        foreach: null
        capturable: false
        differentiable: false
        fused: true
    scheduler:
      class_path: nodeflow.tasks.OneCycle
      init_args:
        warmup: 0.1
        cycle_momentum: false
    scheduler_interval: epoch
data:
  class_path: nodeflow.data.Hopper
  init_args:
    root: data
    observed: 0.1
    sequences: 10
    val_fraction: 0.1
    batch_size: 2
    extrapolate: false
    split_seed: 0
    predict_step: null
    predict_horizon: 0.0
monitor:
  warn_growth: 5.0
  nfe_budget: null
ckpt_path: null
