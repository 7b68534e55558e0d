"""``python -m kdeais_jax``."""

import sys

from ._cli import script

sys.exit(script())
