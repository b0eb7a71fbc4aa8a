"""``python -m nodeflow.studies``, the same as ``nodeflow studies``."""

import sys

from nodeflow.cli.faults import exiting_with_a_message
from nodeflow.studies import main

with exiting_with_a_message():
    main(sys.argv[1:])
