"""Install the lowest versions that pyproject.toml allows into a folder, to go first on PYTHONPATH."""

import subprocess
import sys
import tomllib
from pathlib import Path

from packaging.requirements import Requirement

# These stay as they are: torch takes gigabytes, and transformers holds its own family to recent versions.
HEAVY = {"torch", "torchaudio", "transformers", "peft", "huggingface-hub", "safetensors"}
# The tests that run on the lowest versions export nothing.
HEAVY |= {"onnx"}
# Installed without their dependencies, which would bring a second torch.
NEED_TORCH = {"pytorch-lightning"}


def lowest_versions() -> dict[str, str]:
    """Return a requirement that pins each light dependency to its lower bound, by the package's name."""
    project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
    pins = {}
    for requirement in map(Requirement, project["dependencies"]):
        bounds = [each.version for each in requirement.specifier if each.operator == ">="]
        if not bounds:
            sys.exit(f"pyproject.toml: {requirement} has no lower bound.")
        extras = f"[{','.join(requirement.extras)}]" if requirement.extras else ""
        if requirement.name not in HEAVY and (not requirement.marker or requirement.marker.evaluate()):
            pins[requirement.name] = f"{requirement.name}{extras}=={bounds[0]}"
    return pins


if __name__ == "__main__":
    pins = lowest_versions()
    install = [sys.executable, "-m", "pip", "install", "--quiet", "--no-compile", "--no-warn-conflicts"]
    install += ["--only-binary", "numpy,scipy,numba,av,pyarrow", "--target", sys.argv[1]]
    subprocess.run([*install, *(pins[name] for name in pins if name not in NEED_TORCH)], check=True)
    subprocess.run([*install, "--no-deps", *(pins[name] for name in NEED_TORCH)], check=True)
