"""`cosim new`: the examples to start from."""

import textwrap
from pathlib import Path

from cosim.errors import InputError, unknown
from cosim.inputs.files import write_atomically

_PACKAGE = Path(__file__).parents[1]


def _examples() -> dict[str, Path]:
    # An installed package holds the examples, and a checkout has them beside it.
    places = (_PACKAGE / "examples", _PACKAGE.parent / "examples")
    folder = next(place for place in places if (place / "scenarios").is_dir())
    patterns = ("scenarios/*.toml", "models/*.toml", "*.ipynb")
    return {path.stem: path for pattern in patterns for path in sorted(folder.glob(pattern))}


def list_examples() -> str:
    lines = []
    for name, path in _examples().items():
        head = path.read_text("utf-8").partition("\n")[0].lstrip("# ").partition(". ")[0]
        summary = head.rstrip(".") if path.suffix == ".toml" else "A short notebook"
        lines.append(textwrap.fill(f"{name:<20}{summary}", 80, subsequent_indent=" " * 20))
    return "\n".join([*lines, "", "`cosim new NAME` writes one into this folder."])


def write_example(name: str) -> Path:
    examples = _examples()
    if (source := examples.get(Path(name).stem.lower().replace("_", "-"))) is None:
        raise InputError(unknown("example", name, examples))
    path = Path(source.name)
    if path.exists() and not (path.is_file() and path.read_bytes() == source.read_bytes()):
        raise InputError(f"{path} is here already, and differs; rename it, or work elsewhere")
    write_atomically(path, source.read_bytes())
    return path
