"""Where release 0.2.0 had `Latex`."""

from bunchreg.core.characters import Latex as Latex
