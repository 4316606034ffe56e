import importlib
import re
from pathlib import Path


def test_every_function_that_the_page_names_exists():
    page = (Path(__file__).parents[1] / "docs" / "equations.md").read_text("utf-8")
    names = re.findall(r"`(\w+(?:\.\w+)+)\.(\w+)`", page)
    assert len(names) > 20
    assert not [name for module, name in names if not hasattr(importlib.import_module(f"qmimo.{module}"), name)]
