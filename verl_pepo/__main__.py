import sys

from verl_pepo.cli import main

sys.exit(main())
