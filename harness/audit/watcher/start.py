"""What the script's Python is given to run. Its argument is a `launch.Launch`, as JSON."""

import importlib
import json
import sys
from pathlib import Path
from types import ModuleType

_PACKAGE = "_layerbench_watcher"

if __name__ == "__main__":
    request = json.loads(sys.argv[1])
    package = ModuleType(_PACKAGE)
    package.__path__ = [str(Path(__file__).parent), request["portable_folder"]]
    sys.modules[_PACKAGE] = package
    if sys.path[0] == package.__path__[0]:
        del sys.path[0]
    launch = importlib.import_module(f"{_PACKAGE}.launch")
    launch.run(launch.Launch(**request))
