import sys

from lit_mssm.cli import main

if __name__ == "__main__":
    sys.exit(main())
