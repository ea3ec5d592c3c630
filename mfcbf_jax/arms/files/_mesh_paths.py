"""The file that a URDF's mesh name stands for. Many packages have a `base_link.stl` of their own."""

import os
import re
from collections.abc import Iterable, Iterator
from functools import cached_property
from itertools import islice
from pathlib import Path, PurePosixPath
from urllib.parse import unquote

from mfcbf_jax.errors import InputError

_IN_PACKAGE = re.compile(r"(?:package|model)://([^/]*)/(.*)", re.DOTALL)
_MOST_FOLDERS = 20_000  # of one workspace, that are searched
_IGNORED = {"COLCON_IGNORE", "CATKIN_IGNORE", "AMENT_IGNORE"}
_PACKAGE_LIKE = re.compile(r".+_(?:description|support|resources)")


class MeshFinder:
    """For the URDF in `folder`, which has the mesh `names`. `notices` grows with each guess."""

    def __init__(self, folder: Path, names: Iterable[str]) -> None:
        self._folder = Path(os.path.abspath(folder))
        self._packages = {found[1] for name in names if (found := _IN_PACKAGE.fullmatch(name))}
        self._stands_for: dict[Path, str] = {}
        self.notices: dict[str, None] = {}

    def find(self, name: str) -> Path:
        plain = unquote(name.removeprefix("file://"))
        if named := _IN_PACKAGE.fullmatch(name):
            found = self._in_package(*named.groups()) or self._in_unnamed_copy(*named.groups())
            remedy = f"add the folder of the package {named[1]} to ROS_PACKAGE_PATH"
        else:
            found = _first_file([self._folder / plain]) or self._from_elsewhere(plain)
            remedy = "put it beside the file"
        if found is None:
            raise InputError(f"the mesh {name} is not found; {remedy}, or give a radius for the links")
        return found

    def _in_package(self, package: str, inside: str) -> Path | None:
        """The package that holds the URDF; then ROS's own paths; then the folders and workspace around it."""
        around = [self._folder, *self._folder.parents]
        ros = [Path(root) for root in _variable("ROS_PACKAGE_PATH")]
        roots = [*ros, *(Path(root) / "share" for root in _variable("AMENT_PREFIX_PATH"))]
        beside = [root / middle for root in around for middle in (package, f"share/{package}")]

        def among(folders: Iterable[Path]) -> Iterator[Path]:
            return (folder / inside for folder in folders if not package or _is_package(folder, package))

        if found := _first_file(among([*around, *ros, *(root / package for root in roots)])):
            return found
        if found := _first_file(among(folder for root in ros for folder in _folders_in(root))):
            return found
        if found := _first_file(among(beside)):
            return found
        rivals = [file for file in among(self._workspace) if file.is_file()]
        if len({file.read_bytes() for file in rivals} if len(rivals) > 1 else ()) > 1:
            raise InputError(
                f"the package {package} is there twice, with {rivals[0]} and {rivals[1]}; choose one with "
                "ROS_PACKAGE_PATH"
            )
        return _first_file(rivals)

    def _in_unnamed_copy(self, package: str, inside: str) -> Path | None:
        """A URDF of one package is often copied, with its meshes, into a folder of any name."""
        for root in (self._folder, self._folder.parent) if len(self._packages) == 1 else ():
            if (root / inside).is_file() and not _is_some_package(root):
                guess = f"The package {package} is not found, so the meshes in {root} are taken for its own."
                self.notices[guess] = None
                return root / inside
        return None

    def _from_elsewhere(self, path: str) -> Path | None:
        """An absolute path from another computer, as xacro's $(find) leaves it: its longest ending here."""
        if not (path.startswith("/") or path[1:2] == ":"):
            return None
        parts = PurePosixPath(path.replace("\\", "/")).parts[1:]
        for k in range(len(parts) - 2):
            if found := self._in_package(parts[k], "/".join(parts[k + 1 :])):
                return found
        package = next((part for part in reversed(parts) if _PACKAGE_LIKE.fullmatch(part)), None)
        roots = [
            root
            for root in (self._folder, self._folder.parent)
            if package is None or _is_package(root, package) or not _is_some_package(root)
        ]
        found = _first_file(root.joinpath(*parts[k:]) for k in range(len(parts)) for root in roots)
        if found and (other := self._stands_for.setdefault(found, path)) != path:
            raise InputError(f"the meshes {other} and {path} are not found, and {found} cannot be both")
        return found

    @cached_property
    def _workspace(self) -> list[Path]:
        """The folders of the `src` that the URDF is in, or else those beside its own package."""
        around = [self._folder, *self._folder.parents]
        tops = [x for x in around if x.name == "src"] + [x.parent for x in around if _declared_name(x)]
        return list(_folders_in(tops[0])) if tops else []


def _variable(name: str) -> list[str]:
    return [root for root in os.environ.get(name, "").split(os.pathsep) if root]


def _first_file(places: Iterable[Path]) -> Path | None:
    return next((place for place in places if os.path.isfile(place)), None)


def _declared_name(folder: Path) -> str | None:
    try:
        with (folder / "package.xml").open(encoding="utf-8", errors="replace") as file:
            text = re.sub(r"(?s)<!--.*?-->", "", file.read(1 << 16))
    except OSError:
        return None
    return found[1] if (found := re.search(r"<name>\s*(.*?)\s*</name>", text)) else None


def _is_package(folder: Path, package: str) -> bool:
    """By its package.xml, or by its name, to which a downloaded archive adds a branch."""
    return (
        folder.name in (package, f"{package}-main", f"{package}-master") or _declared_name(folder) == package
    )


def _is_some_package(folder: Path) -> bool:
    in_workspace = folder.parent.name in ("src", "share")
    return bool(in_workspace or _declared_name(folder) or _PACKAGE_LIKE.fullmatch(folder.name))


def _folders_in(top: Path) -> Iterator[Path]:
    """As ROS crawls: not into a package, a hidden folder or one that is marked to be ignored."""
    for folder, children, files in islice(os.walk(top, followlinks=True), _MOST_FOLDERS):
        ignored = not _IGNORED.isdisjoint(files)
        children[:] = [] if ignored or "package.xml" in files else sorted(x for x in children if x[0] != ".")
        if not ignored:
            yield Path(folder)
