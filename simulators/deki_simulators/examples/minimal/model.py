"""A cup of coffee cools down. Replace this with your own model, in any language."""

import json
import math
from pathlib import Path

parameters = json.loads(Path("parameters.json").read_text())
start, room, rate = parameters["start"], parameters["room"], parameters["rate"]

outputs = {f"minute{t}": room + (start - room) * math.exp(-rate * t) for t in (0, 5, 10, 20, 30, 45, 60)}

Path("outputs.json").write_text(json.dumps(outputs))
