"""All that differs between the file systems of Windows and of the others."""

import sys

#: Only this package asks.
WINDOWS = sys.platform == "win32"
