"""Following the tutorial as its reader would: saving each file that it shows, and running each command."""

import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np

from tests.support.processes import environment

ROOT = Path(__file__).parents[2]
TEXT = (ROOT / "docs" / "tutorial.md").read_text(encoding="utf-8")


def true_power(times):
    return np.select([np.less(times, 200), np.less(times, 600)], [2, 8], 4)


def follow(folder, page=TEXT):
    """What the commands of a page print. The tutorial's files are in `folder/tutorial`."""
    (folder / "examples").symlink_to(ROOT / "examples")
    steps = [
        text if language == "sh" else f"printf %s {shlex.quote(text)} > {text.split()[1]}"
        for language, text in re.findall(r"^```(sh|yaml(?=\n#))\n(.*?)^```", page, re.MULTILINE | re.DOTALL)
    ]
    env = environment() | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    done = subprocess.run(["sh", "-ec", "\n".join(steps)], cwd=folder, env=env, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout
