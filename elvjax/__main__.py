"""`python -m elvjax` is the `elvjax` command."""

import sys

from elvjax.cli.main import main

sys.exit(main())
