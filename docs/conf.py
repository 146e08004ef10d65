"""Build the manual with ``sphinx-build -W docs <folder>``."""

import logging
import os
import sys
from importlib.metadata import version as version_of
from pathlib import Path

from jupyter_client import AsyncKernelManager
from nbclient import NotebookClient

sys.path.append(str(Path(__file__).parent / "_extensions"))


class EncryptedKernels(AsyncKernelManager):
    transport_encryption = "auto"  # or else each kernel warns as it starts


NotebookClient.kernel_manager_class = EncryptedKernels
logging.getLogger("traitlets").setLevel(logging.WARNING)
os.environ["TQDM_DISABLE"] = "1"  # progress bars do not belong in a page

project = "sktests"
release = version_of("sktests")
extensions = [
    "myst_nb",
    "numpydoc",
    "plain_markdown",
    "sphinx.ext.autosummary",
    "sphinx.ext.extlinks",
    "sphinx_copybutton",
]
templates_path = ["_templates"]
extlinks = {"doi": ("https://doi.org/%s", "doi:%s")}

myst_enable_extensions = ["deflist", "dollarmath"]
myst_heading_anchors = 3

# An exception or a warning in a page's code fails the build.
nb_execution_mode = "force"
nb_execution_in_temp = True
nb_execution_raise_on_error = True
nb_execution_show_tb = True
nb_execution_timeout = 300
nb_output_stderr = "warn"
nb_merge_streams = True
nb_render_markdown_format = "myst"

add_module_names = False
autodoc_typehints = "none"
default_role = "literal"
numpydoc_show_class_members = False
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = "sktests"
html_static_path = ["_static"]
html_css_files = ["manual.css"]
html_show_copyright = False
html_show_sourcelink = False
