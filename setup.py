"""The examples stay at the top of the repository, and are installed as `cosim/examples`."""

from setuptools import find_namespace_packages, setup

roots = ["cosim*", "plants*", "channels*", "controllers*"]
ours = find_namespace_packages(include=roots, exclude=["*.__pycache__"])
data = ["cosim.examples", "cosim.examples.models", "cosim.examples.scenarios"]
setup(packages=ours + data, package_dir={"cosim.examples": "examples"})
