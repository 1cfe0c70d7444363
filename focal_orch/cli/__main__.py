import sys

from focal_orch.cli import main

sys.exit(main())
