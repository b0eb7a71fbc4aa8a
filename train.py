"""Train and evaluate from a checkout: ``python train.py fit --config digits.yaml``."""

from nodeflow.cli import main

if __name__ == "__main__":
    main()
