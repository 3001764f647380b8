"""For `make build`: rewrites the named JSON in place."""

import json
import sys
from pathlib import Path

from controller.p4rt.passes import rewrite

path = Path(sys.argv[1])
rewrite(program := json.loads(path.read_bytes()))
path.write_text(json.dumps(program, indent=1) + "\n")
