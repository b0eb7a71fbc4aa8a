# Overlay for any image recipe: ResNet101 in place of NODE18.
model:
  init_args:
    network:
      class_path: nodeflow.networks.ResNet101
      prior_init_args: keep  # the recipe's width
