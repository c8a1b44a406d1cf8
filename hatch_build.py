"""Keeps an editable install from upsetting pytest.

pytest warns about any module of a plugin's distribution that is already imported, and hatchling's import redirector
always is. Under `-W error` that would end every suite in the environment before its first test.
"""

import tempfile
from pathlib import Path

from hatchling.builders.hooks.plugin.interface import BuildHookInterface


class ForgetRedirector(BuildHookInterface):
    def initialize(self, version, build_data):
        if version == "editable":
            self._folder = tempfile.TemporaryDirectory()
            path = Path(self._folder.name, "rishil_editable.pth")  # runs after the redirector's, by its name
            path.write_text("import sys; sys.modules.pop('_editable_impl_rishil', None)\n")
            build_data["force_include_editable"][str(path)] = path.name
