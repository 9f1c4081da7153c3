"""The commented jobs that come with the package."""

import logging
import os
from importlib import resources
from pathlib import Path

from inchworm_hpc.errors import InputError

log = logging.getLogger("inchworm_hpc")


def example_files() -> dict[str, str]:
    """The text of each job and band table, by the name of its file."""
    return {file.name: file.read_text("utf-8") for file in (resources.files("inchworm_hpc") / "examples").iterdir()}


def write_example(job: str, path: Path, overwrite: bool) -> None:
    """Write the text of a job, and beside it the tables that it names."""
    tables = {path.parent / name: text for name, text in example_files().items() if f'"{name}"' in job}
    wanted = {path: job} | tables
    for target in wanted:
        if os.path.lexists(target) and not overwrite:
            raise InputError(f"{target} exists: choose another place, or ask to --overwrite it")
    for target, text in wanted.items():
        try:
            target.write_text(text, "utf-8")
        except OSError as error:
            raise InputError(f"cannot write {target}: {error.strerror}") from None
        log.info("wrote %s", target)
