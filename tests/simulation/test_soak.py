"""The command that plays simulated nights."""

import json

import pytest
from click.testing import CliRunner

from tests.simulation import soak

pytestmark = pytest.mark.filterwarnings("ignore:'imghdr' is deprecated:DeprecationWarning")  # from Apprise


def test_the_benchmark_resumes_and_prints_how_to_replay_a_failure(tmp_path):
    arguments = ["--hours", "0.1", "--out", str(tmp_path)]
    first = CliRunner().invoke(soak.main, arguments)
    assert json.loads(first.stdout)["passed"], first.stderr
    (kept,) = tmp_path.iterdir()
    kept.write_text(json.dumps(json.loads(kept.read_text()) | {"violations": ["It broke."]}))
    again = CliRunner().invoke(soak.main, [*arguments, "--table"])
    assert again.exit_code == 1
    assert "| Nights | 1, 0.1 h in all" in again.stdout
    assert "python -m tests.simulation.soak --seed 0 --hours 0.1 --trace" in again.stderr
