# Overlay for any image recipe: ResNet50 in place of NODE18.
model:
  init_args:
    network:
      class_path: nodeflow.networks.ResNet50
      prior_init_args: keep  # the recipe's width
