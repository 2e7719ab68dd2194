"""Sphinx's settings. The source folder is the whole checkout, so that a link works in the Markdown and in the site."""

from jaxalt import __version__
from manual.site import MATHML

project = "jaxalt"
release = __version__
root_doc = "README"
include_patterns = ["*.md", "docs/**", "experiments/reports/*/README.md"]
exclude_patterns = [".*", "out"]
extensions = ["myst_nb", "manual.site"]

myst_enable_extensions = ["dollarmath"]
# Quotation marks in the reference are those of Python's strings.
smartquotes = False
myst_heading_anchors = 3
# The tests run the notebooks, and the site shows their stored outputs.
nb_execution_mode = "off"

html_theme = "furo"
html_title = f"jaxalt {release}"
html_math_renderer = MATHML
html_static_path = ["site.css"]
html_css_files = ["site.css"]
html_show_copyright = False
html_copy_source = False
