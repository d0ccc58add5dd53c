"""`python -m dagrad`"""

from dagrad.cli import main

raise SystemExit(main())
