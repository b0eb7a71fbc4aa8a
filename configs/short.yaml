# Overlay for any image recipe: one epoch, for a narrow network on a CPU.
# In so few steps, AdamW gets further than SGD.
model:
  init_args:
    optimizer:
      class_path: torch.optim.AdamW
      init_args: {lr: 0.01, weight_decay: 0.05}
    scheduler: nodeflow.tasks.OneCycle
data:
  init_args: {batch_size: 64, val_fraction: 0.02, crop_padding: 0}
trainer:
  max_epochs: 1
