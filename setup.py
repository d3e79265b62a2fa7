"""The examples stay at the top of the repository, and are installed as `cosim/examples`."""

from setuptools import find_packages, setup

ours = find_packages(include=["cosim*", "plants*", "channels*", "controllers*"])
data = ["cosim.examples", "cosim.examples.models", "cosim.examples.scenarios"]
setup(packages=ours + data, package_dir={"cosim.examples": "examples"})
