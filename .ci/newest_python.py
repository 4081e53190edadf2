"""Print the path of the newest CPython on PATH or under pyenv, if it is of a later minor version than this one."""

import os
import re
import subprocess
import sys
from pathlib import Path

PROBE = "import ensurepip, sys; assert sys.implementation.name == 'cpython'; print(sys.version_info.minor)"
pyenv = Path(os.environ.get("PYENV_ROOT", Path.home() / ".pyenv"))
folders = [*map(Path, os.get_exec_path()), *pyenv.glob("versions/*/bin")]
newer = {}
for path in (path for folder in folders for path in folder.glob("python3.*")):
    if (name := re.fullmatch(r"python3\.(\d+)", path.name)) and int(name[1]) > sys.version_info.minor:
        probed = subprocess.run([path, "-c", PROBE], capture_output=True, text=True)
        if probed.returncode == 0:  # pyenv's shims exist for versions that are not selected, and fail
            newer[int(probed.stdout)] = path
print(newer[max(newer)] if newer else "")
