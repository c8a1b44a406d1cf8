"""What the wheel needs beyond its three packages."""

import tempfile
from pathlib import Path

from hatchling.builders.hooks.plugin.interface import BuildHookInterface


class Hook(BuildHookInterface):
    def initialize(self, version, build_data):
        if version == "editable":
            self._forget_redirector(build_data["force_include_editable"])
        else:
            self._ship_examples(build_data["force_include"])

    def _ship_examples(self, include):
        """For `rishil examples`, which in an editable install takes the same files from the repository."""
        for source in ("examples", "drivers/firmware", "firmware_protocol.md"):
            for path in [Path(self.root, source), *Path(self.root, source).rglob("*")]:
                name = path.relative_to(self.root)
                if path.is_file() and not {"__pycache__", "build"} & set(name.parts):
                    include[str(path)] = f"rishil/shipped/{name.as_posix()}"

    def _forget_redirector(self, include):
        """pytest warns about any module of a plugin's distribution that is already imported, and hatchling's import
        redirector always is. Under `-W error` that would end every suite in the environment before its first test."""
        self._folder = tempfile.TemporaryDirectory()
        path = Path(self._folder.name, "rishil_editable.pth")  # runs after the redirector's, by its name
        path.write_text("import sys; sys.modules.pop('_editable_impl_rishil', None)\n")
        include[str(path)] = path.name
