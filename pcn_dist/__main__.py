"""Runs the command line as `python -m pcn_dist`, which is how launchers such as torchrun start it."""

import sys

from pcn_dist.cli.main import main

sys.exit(main())
