"""``python -m nodeflow``, the same as the ``nodeflow`` command."""

from nodeflow.cli import main

if __name__ == "__main__":
    main()
