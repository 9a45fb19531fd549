"""The notebooks and data that come with the package."""

from pathlib import Path

from simlib.basics.files import write_atomically

PRESETS = ("paper", "quick")


def bundled(folder: str) -> Path:
    """Where "notebooks" or "data" is: inside an installed wheel, or beside a checkout's package."""
    package = Path(__file__).parents[1]
    return (package / "bundled" if (package / "bundled").is_dir() else package.parent) / folder


def copy_missing(folder: str, target: Path) -> tuple[list[Path], list[Path]]:
    """Copy a bundled folder's files without overwriting. Returns the copied and the edited."""
    copied, edited = [], []
    target.mkdir(parents=True, exist_ok=True)
    for source in sorted(bundled(folder).glob("[!.]*.*")):
        path = target / source.name
        if not path.exists():
            write_atomically(path, source.read_bytes())
            copied.append(path)
        elif path.read_bytes() != source.read_bytes():
            edited.append(path)
    return copied, edited
