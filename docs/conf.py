"""Settings of Sphinx. The build needs no network."""

import skbilevel

project = "skbilevel"
release = skbilevel.__version__
extensions = [
    "numpydoc",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx_gallery.gen_gallery",
]
default_role = "py:obj"
exclude_patterns = ["templates"]
templates_path = ["templates"]
html_theme = "alabaster"
html_show_copyright = False
html_theme_options = {"page_width": "1100px", "body_max_width": "none"}
autodoc_typehints = "none"
numpydoc_show_class_members = False
sphinx_gallery_conf = {
    "examples_dirs": "../examples",
    "gallery_dirs": "gallery",
    "within_subsection_order": "FileNameSortKey",
    "abort_on_example_error": True,
    "download_all_examples": False,
    "write_computation_times": False,
}
