import subprocess
import sys
import time
from pathlib import Path

import pytest
from support import subprocess_environment

ROOT = Path(__file__).parents[1]

# Each page runs in a namespace of its own, on the virtual clock. A subprocess keeps MPI out of this one.
RUNNER = r"""
import re, sys, warnings
from pathlib import Path
from pymc_anytime.core.clock import VirtualClock, using_clock
from support import speed_up_pymc

speed_up_pymc()
warnings.simplefilter("ignore")
for page in sys.argv[1:]:
    blocks = re.findall(r"```python\n(.*?)```", Path(page).read_text(encoding="utf-8"), flags=re.DOTALL)
    with using_clock(VirtualClock(tick=6e-4)):
        exec(compile("\n".join(blocks), page, "exec"), {})
    print("blocks:", len(blocks))
"""


@pytest.mark.slow
def test_the_code_of_the_readme_and_the_manual_runs(tmp_path):
    pages = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    environment = subprocess_environment() | {"SLURM_JOB_END_TIME": str(int(time.time()) + 3600)}
    command = [sys.executable, "-c", RUNNER, *pages]
    done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr[-3000:]
    ran = sum(int(line.split()[1]) for line in done.stdout.splitlines() if line.startswith("blocks:"))
    assert ran == sum(page.read_text(encoding="utf-8").count("```python") for page in pages) > 0
