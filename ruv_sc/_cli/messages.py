"""What the command says on standard error."""

import re
import sys
from argparse import Namespace
from contextlib import suppress

from ruv_sc._cli.parser import FLAGS, METHODS, PLOTS, READ_OPTIONS, RUN_OPTIONS
from ruv_sc._errors import Explained
from ruv_sc._locale import from_system

_FUNCTIONS = {
    "pp.pseudobulk": "--pseudobulk",
    "pp.flag_controls": "--controls",
    "pp.filter_expressed": "--filter-expressed",
    "tl.shrink": "--shrink",
    "pl.effects": "the effects plot of --plots",
    **{f"pl.{plot}": f"the {plot} plot of --plots" for plot in PLOTS},
    **{f"tl.{method}": f"--method {method}" for method in METHODS},
}
# `ruv-sc run` has fewer options, and a report in place of plots.
_OF_RUN = {*READ_OPTIONS, *RUN_OPTIONS, "controls", "design", "contrasts", "borrow", "min_log_fc"}
_RUN_FLAGS = {name: flag if name in _OF_RUN else f"ruv-sc fit {flag}" for name, flag in FLAGS.items()}
_RUN_FLAGS |= {"sample": "--sample", "column": "--gene-symbols"}
_RUN_FUNCTIONS = {name: "the report" if name.startswith("pl.") else words for name, words in _FUNCTIONS.items()}
_RUN_FUNCTIONS |= {"pp.pseudobulk": "--sample", "pp.filter_expressed": "--min-count"}
_SWITCHES = ("trust_controls", "inflate")  # options that take no value
_VALUES = {"True": "yes", "False": "no"}
_QUOTED = r"""(?:'[^']*'|"[^"]*")"""
# Quoted text is the user's own, and is matched first so that it is passed over.
_PYTHON = re.compile(
    rf"(?<!\w){_QUOTED}(?!\w)"
    rf"|(?<![\w./\\-])(?P<name>{'|'.join(FLAGS)})"
    rf"(?:=(?P<value>{_QUOTED}|-?\w+(?:\.\d+)?)?|(?P<subject>(?= must ))|(?![\w/\\-]|\.\w))"
    r"|(?<![\w./\\])(?:ruv_sc\.)?(?P<function>(?:pp|tl|pl)\.\w+)(?:\([^()]*\))?"
    r"|(?<![\w./\\])(?:adata)?(?P<obs>\.obs)\b"
)


def say(text: str) -> None:
    """Print one line, whatever the names in it hold."""
    line = "".join(letter if letter.isprintable() else " " for letter in from_system(text))
    with suppress(OSError):  # a log that cannot be written must not cost the results
        if sys.stderr is not None:  # print would then write into the table on standard output
            print(f"ruv-sc: {line}", file=sys.stderr, flush=True)


def for_command_line(message: object, arguments: Namespace) -> str:
    """Return an error, a warning or a text, with options in place of its Python arguments and functions."""
    from_tables = getattr(arguments, "samples", None) is not None
    of_run = getattr(arguments, "command", None) == "run"
    flags, functions = (_RUN_FLAGS, _RUN_FUNCTIONS) if of_run else (FLAGS, _FUNCTIONS)
    switches = (*_SWITCHES, *["borrow"] * (not of_run))

    def reword(found: re.Match[str]) -> str:
        if name := found["name"]:
            if value := found["value"]:
                if value == "True" and name in switches:
                    return flags[name]
                bare = value.strip("'\"")
                return f"{flags[name]} {_VALUES.get(value, bare if bare.isidentifier() else value)}"
            is_argument = found[0].endswith("=") or "_" in name or name in ("groupby", "rng")
            is_argument |= found["subject"] is not None and found.start() == 0
            return flags[name] if is_argument else found[0]
        if function := found["function"]:
            return functions.get(function, found[0])
        return "the sample sheet" if found["obs"] and from_tables else found[0]

    return _PYTHON.sub(reword, message.text.command if isinstance(message, Explained) else str(message))
