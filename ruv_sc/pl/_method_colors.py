"""A method's colour depends on its label alone, so it is the same in every plot."""

import re
import zlib

from ruv_sc.pl import _style

# The paper's six families and the adaptive method have Okabe and Ito's colours. The rest are Paul Tol's.
_FAMILIES = {
    "ols": "#777777",
    "baseline": "#777777",
    "ruv2": _style.ORANGE,
    "ruv3": _style.GREEN,
    "ruv4": _style.PINK,
    "cate": _style.RED,
    "ruvb": _style.BLUE,
    "ruv_adaptive": "#000000",
    "ruvinv": _style.SKY,
    "ruvrinv": "#332288",
    "ruv_star": "#999933",
    "ruvfun": "#882255",
}
_OTHERS = ("#44AA99", "#AA4499", "#117733", "#CC6677", "#997700", "#6699CC")
_FAMILY = re.compile(f"({'|'.join(_FAMILIES)})(?![a-z0-9])")


def method_color(label: object) -> str:
    """A label that starts with a method's name, such as "CATE, inflated", has that method's colour."""
    text = str(label).casefold()
    if family := _FAMILY.match(text):
        return _FAMILIES[family[1]]
    return _OTHERS[zlib.crc32(text.encode(errors="replace")) % len(_OTHERS)]
