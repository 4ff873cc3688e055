"""The benchmarks, on NYISO's real files. Each prints a Markdown table.

make bench                  # scale and peers, in about half an hour
make bench ONLY=pipeline    # or: scale, peers, quarter, nightly, grids, poisoning, defence
"""

import os

os.environ |= {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", "RAYON_NUM_THREADS": "1"}

import logging
import sys
import tempfile
import warnings
from pathlib import Path

import resest.flows  # noqa: F401  (it turns telemetry off)
from tests.benchmarks import defence, peers, poisoning, scale, whole
from tests.benchmarks.markdown import print_table
from tests.world import NYISO

SECTIONS = {
    "peers": peers.rows,
    "scale": scale.rows,
    "defence": defence.rows,
    "pipeline": whole.pipeline,
    "quarter": whole.quarter,
    "nightly": whole.nightly,
    "grids": whole.grids,
    "poisoning": poisoning.rows,
}

if __name__ == "__main__":
    if not (NYISO / "archive").exists():
        sys.exit(
            f"The benchmarks need NYISO's monthly zips in {NYISO / 'archive'}; set RESEST_NYISO."
        )
    warnings.simplefilter("ignore")
    logging.disable(logging.ERROR)
    for name in sys.argv[1:] or ["scale", "peers"]:
        with tempfile.TemporaryDirectory() as folder:
            print_table(SECTIONS[name](Path(folder)))
