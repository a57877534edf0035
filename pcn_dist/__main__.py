import sys

from pcn_dist.cli.main import main

sys.exit(main())
