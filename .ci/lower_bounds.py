"""Print each dependency of setup.cfg pinned to its lower bound, as constraints for pip."""

import configparser
import re
import sys

setup = configparser.ConfigParser()
setup.read("setup.cfg", encoding="utf-8")
optional = [setup["options.extras_require"][extra] for extra in ("pandas", "xarray")]
for requirement in setup["options"]["install_requires"].strip().splitlines() + optional:
    bound = re.match(r"([\w.-]+)\s*>=\s*([\w.]+)", requirement)
    if not bound:
        sys.exit(f"setup.cfg: '{requirement}' must start with name>=version")
    print(f"{bound[1]}=={bound[2]}")
