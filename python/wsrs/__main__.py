import sys

from wsrs._cli import main

sys.exit(main())
