# Overlay for any recipe: one process for each visible GPU. data.batch_size is per GPU.
trainer:
  accelerator: gpu
  devices: -1
  strategy: ddp
