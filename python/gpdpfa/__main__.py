import sys

from gpdpfa._cli import main

if __name__ == "__main__":
    sys.exit(main())
