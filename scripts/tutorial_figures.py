"""Run the tutorial's commands, and copy its pictures from their reports into docs/figures."""

import base64
import re
import subprocess
import tempfile
from pathlib import Path

DOCS = Path(__file__).parents[1] / "docs"
#: Each figure's page, the start of its description there, and its place among those that have it.
FIGURES = {
    "prior": ("prior/report.html", "The data among", 0),
    "fit": ("fit/report.html", "Observed and simulated series", 0),
    "drivers": ("fit/explanation/report.html", "The parameters' effects", 2),
    "worth": ("fit/explanation/report.html", "The share of the variance", 2),
    "prediction": ("paved/report.html", "The scenario's fan", 0),
    "change": ("change/comparison.html", "Outputs of A and B", 0),
}

if __name__ == "__main__":
    commands = re.findall(r"^deki .*", (DOCS / "tutorial.md").read_text(encoding="utf-8"), re.M)
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(["sh", "-ec", "\n".join(commands)], cwd=folder, check=True)
        for name, (page, description, place) in FIGURES.items():
            html = Path(folder, page).read_text(encoding="utf-8")
            images = re.findall(f'base64,([^"]*)" alt="{description}', html)
            (DOCS / "figures" / f"tutorial-{name}.png").write_bytes(base64.b64decode(images[place]))
