import sys

import pytest

from edge.model import runtime
from firmware_bridge.errors import InputError
from firmware_bridge.extras import import_extra

OLD_SYSTEM = 'raise ImportError("libm.so.6: version `GLIBC_2.29\' not found")'
BREAKAGES = {
    OLD_SYSTEM: "GLIBC_2.29.*too old",
    "import a_lost_dependency": "a_lost_dependency",
    "raise OSError('libstdc++.so.6: cannot open')": "OSError: libstdc",
    "raise AttributeError('_ARRAY_API\\nnot found')": "_ARRAY_API not found",
}


@pytest.fixture
def interpreter(tmp_path, monkeypatch):
    """The file that `broken_runtime.interpreter` is imported from."""
    (tmp_path / "broken_runtime").mkdir()
    monkeypatch.syspath_prepend(tmp_path)
    yield tmp_path / "broken_runtime" / "interpreter.py"
    sys.modules.pop("broken_runtime", None)


@pytest.mark.parametrize("name", [None, "litert"])
@pytest.mark.parametrize(("source", "cause"), BREAKAGES.items())
def test_a_runtime_that_fails_to_import_is_reported_as_that(name, source, cause, interpreter, monkeypatch):
    interpreter.write_text(source)
    monkeypatch.setattr(runtime, "_PACKAGES", {"litert": "broken_runtime", "tflite-runtime": "absent"})
    with pytest.raises(InputError, match=f"litert is installed, but fails to import.*{cause}"):
        runtime.find_runtime(name)


def test_only_an_absent_runtime_is_not_installed(monkeypatch):
    monkeypatch.setattr(runtime, "_PACKAGES", dict.fromkeys(runtime.RUNTIMES, "absent"))
    with pytest.raises(InputError, match=r"litert is not installed\. Run: pip install ai-edge-litert"):
        runtime.find_runtime()


def test_a_broken_extra_is_told_from_an_absent_one(interpreter):
    interpreter.write_text("raise OSError('no such library')")
    with pytest.raises(InputError, match=r"fails to import \(OSError: no such library\)"):
        import_extra("broken_runtime.interpreter", extra="gpio")
    with pytest.raises(InputError, match=r"is not installed.*\[gpio\]"):
        import_extra("absent.part", extra="gpio")
