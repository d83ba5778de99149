"""`python -m proxlang` is `proxc`."""

import sys

from proxlang.cli import main

if __name__ == "__main__":
    sys.exit(main())
