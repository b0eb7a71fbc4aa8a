# Overlay for any image recipe: ResNet18 in place of NODE18.
model:
  init_args:
    network:
      class_path: nodeflow.networks.ResNet18
      prior_init_args: keep  # the recipe's width
