"""`python -m rla.cli` is the `rla` command."""

import sys

from rla.cli import main

sys.exit(main())
