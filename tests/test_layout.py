import tomllib
from pathlib import Path

ROOT = Path(__file__).parents[1]
PACKAGES = [path.parent for path in (ROOT / "torchbal").rglob("__init__.py")]


def test_no_folder_has_over_twenty_files():
    counts = {folder: sum(path.is_file() for path in folder.iterdir()) for folder in PACKAGES}
    assert not {folder: count for folder, count in counts.items() if count > 20}


def test_the_wheel_lists_every_package():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    assert set(listed) == {"torchbal.configs", *(".".join(folder.relative_to(ROOT).parts) for folder in PACKAGES)}
