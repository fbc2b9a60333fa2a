"""Run the tests with a Windows interpreter: python tests/on_windows.py INTERPRETER [PYTEST OPTIONS]"""

import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
# The stage emulators need a pseudo-terminal.
LEFT_OUT = ["tests/drivers/stages"]


def main():
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    interpreter, *options = sys.argv[1:]
    ignored = [f"--ignore={path}" for path in LEFT_OUT]
    # -P keeps the checkout off the path, so that the installed package is what is tested.
    sys.exit(subprocess.call([interpreter, "-P", "-m", "pytest", *ignored, "--timeout=900", *options], cwd=ROOT))


if __name__ == "__main__":
    main()
