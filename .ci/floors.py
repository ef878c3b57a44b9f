"""Print the oldest versions that pyproject.toml allows, as pip requirements, for `make test-floors`."""

import re
import tomllib
from pathlib import Path

_FLOOR = re.compile(r"(?P<package>[\w.\[\],-]+)>=(?P<version>[\w.]+)(,<[\w.]+)?")


def pinned(requirement: str) -> str:
    floor = _FLOOR.fullmatch(requirement.replace(" ", ""))
    if floor is None:
        raise SystemExit(f"{requirement!r} in pyproject.toml has no floor. Write it as name>=version.")
    return f"{floor['package']}=={floor['version']}"


def main() -> None:
    project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text("utf-8"))["project"]
    requirements = list(project["dependencies"])
    for name, extra in project["optional-dependencies"].items():
        if name != "dev":
            requirements += extra
    print("\n".join(map(pinned, requirements)))


if __name__ == "__main__":
    main()
