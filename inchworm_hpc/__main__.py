import sys

from inchworm_hpc.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
