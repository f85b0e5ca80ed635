"""`python -m torch_tsne` is the `torch-tsne` command."""

import sys

from torch_tsne.cli import main

if __name__ == "__main__":
    sys.exit(main())
