import os
import subprocess
import sys

from tests.world import ROOT


def test_a_run_ends_with_what_was_skipped_and_how_to_supply_it(tmp_path):
    line = [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider"]
    line += [f"--basetemp={tmp_path / 'run'}", "tests/tasks/nyiso/test_real_files.py"]
    env = os.environ | {"RESEST_NYISO": str(tmp_path / "absent")}
    *_, title, advice, total = subprocess.check_output(
        line, cwd=ROOT, env=env, text=True
    ).splitlines()
    assert "not tested" in title
    assert advice.startswith(f"{total.partition(' in ')[0]}: NYISO's real files are not in ")
    assert str(tmp_path / "absent") in advice and "set RESEST_NYISO" in advice
    page = advice.split()[-1].partition("#")[0]
    assert "RESEST_NYISO" in (ROOT / page).read_text()
