"""The public names, as docs/architecture.md lists them."""

import re

from support import CHECKOUT

_MANUAL = (CHECKOUT / "docs" / "architecture.md").read_text(encoding="utf-8")

PUBLIC = {
    module: set(re.findall(r"`(\w+)`", names))
    for module, names in re.findall(r"^\| `(flatgym[\w.]*)` \| (.*) \|$", _MANUAL, re.MULTILINE)
}
DOTTED_NAMES = sorted(f"{module}.{name}" for module, names in PUBLIC.items() for name in names)
