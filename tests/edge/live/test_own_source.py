import re
from pathlib import Path

API = Path(__file__).resolve().parents[3] / "docs" / "python.md"


def test_the_manuals_source_is_scored_counts_its_loss_and_explains_its_silence(capsys):
    names = {}
    exec(re.search(r"## A source of your own.*?```python\n(.*?)```", API.read_text(), re.DOTALL)[1], names)
    printed = capsys.readouterr().out
    assert "'event': 'monitoring'" in printed
    assert "No usable signal: the amplifier sends nothing." in printed
    assert names["summary"].extra["lost_samples"] == 250
