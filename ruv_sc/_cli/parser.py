"""The command's options. An option that goes to the library has that argument's name, and no default of its own."""

import argparse
import re
import sys
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NoReturn

from ruv_sc import __version__

# Listed here too, since the help must not wait for NumPy to load. A test holds them to the library's.
TRANSFORMS = ("log2", "log2cpm", "counts", "none", "intensities", "log_intensities")
METHODS = ("ols", "ruv2", "ruv3", "ruv4", "cate", "ruvinv", "ruvrinv", "ruvb", "ruv_star", "ruvfun", "ruv_adaptive")
PLOTS = ("pvalue_histogram", "volcano", "controls", "factors", "rle", "convergence")
READ_OPTIONS = ("sample_column", "genes_in", "strand", "decimal", "encoding", "tx2gene")
FIT_OPTIONS = (
    *("term", "reference", "contrasts", "groupby", "weights", "layer", "transform", "mask_var"),
    *("size_factors", "offsets", "borrow", "effect", "trust_controls"),
    *("n_factors", "factor_analysis", "moderate", "calibrate", "level", "inflate"),
    *("n_draws", "burn_in", "n_chains", "likelihood", "hyperparameters", "rng", "n_jobs"),
)
RUN_OPTIONS = (
    *("term", "reference", "groupby", "layer", "method", "min_cells", "min_count", "size_factors", "offsets"),
    *("transform", "weights", "effect", "trust_controls", "gene_symbols", "gene_sets", "rng", "n_jobs"),
)
_PREPARING_OPTIONS = ("design", "sample", "min_cells", "min_count", "controls", "column", "organism")
# The option that stands for each argument of the library.
FLAGS = {name: "--" + name.replace("_", "-") for name in READ_OPTIONS + FIT_OPTIONS + RUN_OPTIONS + _PREPARING_OPTIONS}
FLAGS |= {"rng": "--seed", "contrasts": "--contrast", "hyperparameters": "--hyperparameter"}
FLAGS |= {"sample": "--pseudobulk", "column": "--gene-column", "min_log_fc": "--min-log-fc"}

_EXPRESSION = "--contrast-expression"

_FIT_EXAMPLES = """\
examples:
  ruv-sc fit counts.tsv --samples samples.csv --design "~ batch + condition" \\
      --controls housekeeping --out results.tsv

  ruv-sc fit htseq/ --samples samples.xlsx --design genotype --reference WT \\
      --controls controls.txt --method ruv4 --out results.csv --plots plots

  ruv-sc fit cells.h5ad --pseudobulk donor --pseudobulk condition \\
      --groupby cell_type --design "~ donor + condition" \\
      --controls housekeeping --out results.tsv

exit status: 0 done, 2 bad input, 1 any other failure"""

_RUN_EXAMPLES = """\
examples:
  ruv-sc run counts.tsv --samples samples.csv --design "~ batch + condition" \\
      --out results

  ruv-sc run counts.tsv --samples samples.csv --design "~ genotype * drug" \\
      --term drug --term genotype:drug --gene-sets hallmark.gmt --xlsx --out results

  ruv-sc run cells.h5ad --sample donor --sample condition --groupby cell_type \\
      --design "~ condition + (1|donor)" --out results

exit status: 0 done, 2 bad input, 1 any other failure"""


class _Store(argparse.Action):
    """Store an option's value, and list in `overruled` the options of which a later value replaced an earlier one."""

    def __call__(self, parser: Any, namespace: argparse.Namespace, values: Any, option: str | None = None) -> None:
        # A second --out changes no number, and the summary says where the results went.
        if parser.first_values.setdefault(self.dest, values) != values and self.dest != "out":
            vars(namespace).setdefault("overruled", {})[option] = values
        setattr(namespace, self.dest, values)


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        self.first_values: dict[str, object] = {}
        for name in (None, "store"):
            self.register("action", name, _Store)

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        return super().parse_known_args(_expressions_marked(sys.argv[1:] if args is None else args), namespace)

    def error(self, message: str) -> NoReturn:
        if message.startswith("unrecognized") and "+" in message.split():
            message += '. Put a formula in quotes: --design "~ batch + condition"'
        self.exit(2, f"ruv-sc: error: {message}. See '{self.prog} --help'.\n")


def _expressions_marked(words: Sequence[str]) -> list[str]:
    """Return the words, with each --contrast of one value under a hidden option of its own.

    An option that took one value or two would also take the counts' file from after a pair of levels.
    """

    def is_value(place: int) -> bool:
        return place < len(words) and not re.fullmatch(r"--[\w-]+(=.*)?|-[a-z]", words[place])

    marked = list(words)
    for place, word in enumerate(words):
        if word.startswith("--contrast=") or (word == "--contrast" and is_value(place + 1) and not is_value(place + 2)):
            marked[place] = word.replace("--contrast", _EXPRESSION, 1)
    return marked


def build_parser() -> argparse.ArgumentParser:
    about = "Differential expression that allows for hidden variation, from counts, cells or intensities to a report."
    parser = _Parser(prog="ruv-sc", description=about, allow_abbrev=False)
    parser.add_argument("--version", action="version", version=f"ruv-sc {__version__}")
    commands = parser.add_subparsers(dest="command", title="commands", metavar="COMMAND")
    add_command = partial(commands.add_parser, formatter_class=argparse.RawDescriptionHelpFormatter, allow_abbrev=False)
    run = add_command(
        "run",
        help="the whole analysis, from counts or cells to a report; start here",
        usage="ruv-sc run COUNTS [--samples SHEET] --design FORMULA --out FOLDER [options]",
        description="Find the genes that differ, and write report.html, results.tsv and results.h5ad.",
        epilog=_RUN_EXAMPLES,
    )
    for add_options in (_run_main, _comparison, _run_choices, _files):
        add_options(run)
    fit = add_command(
        "fit",
        help="one method with all its options, and a table of results",
        usage="ruv-sc fit COUNTS [--samples SHEET] --design FORMULA --controls GENES --out TABLE [options]",
        description="Test every gene, adjusted for unwanted variation, and write a table of results.",
        epilog=_FIT_EXAMPLES,
    )
    for add_options in (_fit_main, _outputs, _comparison, _groups, _data, _model, _sampler, _files):
        add_options(fit)
    about = "compare the methods on simulated data; needs no files"
    commands.add_parser("demo", help=about, description=about.capitalize() + ".")
    return parser


def _inputs(command: argparse.ArgumentParser) -> Callable[..., object]:
    add = command.add_argument_group("main arguments").add_argument
    add(
        "counts",
        nargs="+",
        metavar="COUNTS",
        help="an .h5ad or .zarr; a table (CSV, TSV, xlsx, featureCounts, GCT; may be gzipped); or a folder or list "
        "of files with one sample each (HTSeq, STAR, salmon, kallisto, RSEM)",
    )
    add("--samples", metavar="SHEET", help="a table with one row per sample; needed unless COUNTS is .h5ad or .zarr")
    about = 'a column of the sheet, or a formula such as "~ batch + condition"; the last term is tested'
    add("--design", required=True, metavar="FORMULA", help=about)
    return add


def _run_main(command: argparse.ArgumentParser) -> None:
    add = _inputs(command)
    add("--out", required=True, metavar="FOLDER", help="where the files go")
    about = "intensities or log_intensities, for proteomics, arrays and the like (default: counts)"
    add("--transform", choices=("counts", "intensities", "log_intensities"), metavar="SCALE", help=about)
    add("--gene-sets", metavar="FILE", help="a GMT file of pathways to test, for the report and gene_sets.tsv")
    add("--xlsx", action="store_true", help="also write results.xlsx, with a sheet for each comparison")
    about = "sum the cells of each sample that this column names; repeat it if several columns do"
    add("--sample", "--pseudobulk", dest="pseudobulk", action="append", metavar="COLUMN", help=about)
    add(
        "--controls",
        metavar="GENES",
        help='genes that the tested term does not affect: a file of names, "housekeeping", "ercc", a true/false column '
        'of .var, or "none" (default: the column "control", if there is one)',
    )
    add("--quiet", "-q", action="store_true", help="show only warnings and errors")


def _run_choices(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("overruling its choices").add_argument
    add("--layer", help='where the counts are: a layer, "raw" or "X" (default: they are looked for)')
    add("--no-sum", action="store_true", help="each row is a sample, though it looks like a cell")
    add("--min-cells", type=int, metavar="N", help="leave out sums of fewer cells (default: 5)")
    add("--min-count", type=float, metavar="N", help="what a gene must reach in enough samples (default: 10)")
    _depth(add, "")
    about = "a column with each sample's precision, or none for equal ones (default: auto, which learns them)"
    add("--weights", metavar="COLUMN", help=about)
    add("--method", choices=METHODS, metavar="METHOD", help=f"{', '.join(METHODS)} (default: ruv_adaptive)")
    _effect(add, "")
    add("--trust-controls", action="store_true", default=None, help="let the controls alone decide what is unwanted")
    add("--borrow", choices=("yes", "no"), help="learn each gene's noise from the other groups too (default: by rule)")
    add("--gene-symbols", metavar="COLUMN", help="the annotation column with the names to show (default: looked for)")
    _computing(add)


def _effect(add: Callable[..., object], when: str) -> None:
    about = f"{when}keep a broad difference that is beyond chance, or remove every factor (default: total)"
    add("--effect", choices=("total", "specific"), help=about)


def _depth(add: Callable[..., object], when: str) -> None:
    add("--tx2gene", metavar="TABLE", help="sum transcripts to genes by this table, and keep the layer 'length'")
    add("--size-factors", metavar="COLUMN", help=f"{when}a column with each sample's depth")
    add("--offsets", metavar="LAYER", help=f"{when}a layer of factors, such as transcript lengths")


def _computing(add: Callable[..., object]) -> None:
    add("--seed", dest="rng", type=int, metavar="N", help="the same seed gives the same table (default: 0)")
    add("--n-jobs", type=int, metavar="N", help="cores to use (default: all)")


def _fit_main(command: argparse.ArgumentParser) -> None:
    add = _inputs(command)
    add(
        "--controls",
        metavar="GENES",
        help='genes that the tested term does not affect: a file of names, "housekeeping" (human or mouse), "ercc", '
        '"empirical" (chosen by a first pass), or a true/false column of .var (default: the column "control"); '
        "ols and ruv_adaptive can do without",
    )
    add("--method", choices=METHODS, default="ruvb", metavar="METHOD", help=f"{', '.join(METHODS)} (default: ruvb)")


def _outputs(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("output").add_argument
    add("--out", required=True, metavar="TABLE", help="a .tsv or .csv, with .gz to compress; - is standard output")
    add("--h5ad", metavar="FILE", help="also save the data with the fit, to go on in Python")
    add("--plots", metavar="FOLDER", help="also save diagnostic plots here")
    add("--plot-format", choices=("png", "pdf", "svg"), default="png", help="(default: png)")
    add("--shrink", action="store_true", help="add shrunken fold changes and s-values")
    add("--quiet", "-q", action="store_true", help="show only warnings and errors")


def _comparison(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("what to compare").add_argument
    several = "; may be repeated" * command.prog.endswith("run")
    add("--term", action="append", help=f"the term to test{several} (default: the last)")
    about = f"its reference level{several} (default: the first in sorted order)"
    add("--reference", action="append" if several else "store", metavar="LEVEL", help=about)
    about = (
        'compare these two levels, or give one expression such as "(B + C)/2 - A"; may be repeated (default: each '
        "level with the reference)"
    )
    add("--contrast", dest="contrasts", nargs=2, action="append", metavar=("LEVEL", "REFERENCE"), help=about)
    add(_EXPRESSION, dest="contrasts", action="append", help=argparse.SUPPRESS)
    about = "a named contrast whose weights sum to zero, such as: both A=0.5 B=0.5 ctl=-1; may be repeated"
    add("--weighted-contrast", nargs="+", action="append", metavar=("NAME", "LEVEL=WEIGHT"), help=about)
    about = "test for log2 fold changes beyond this, up or down; 0.58 is 1.5-fold (default: 0)"
    add("--min-log-fc", type=float, metavar="X", help=about)
    add("--groupby", metavar="COLUMN", help="fit each value of this column, such as a cell type, on its own")


def _data(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("preparing the counts").add_argument
    about = "first sum the cells of each sample that this column names; repeat it if several columns do"
    add("--pseudobulk", action="append", metavar="COLUMN", help=about)
    add("--min-cells", type=int, metavar="N", help="leave out sums of fewer cells (default: 5)")
    add("--layer", help='the layer that holds the counts, or "raw" for .raw (default: .X)')
    add("--filter-expressed", action="store_true", help="fit only genes with enough counts for the design")
    add("--min-count", type=float, metavar="N", help="what --filter-expressed takes to be enough (default: 10)")
    add("--mask-var", metavar="COLUMN", help="fit only genes that are true in this column of .var")
    add("--transform", choices=TRANSFORMS, help="counts is best for counts; intensities may be missing (default: log2)")
    _depth(add, "with --transform: ")
    add("--weights", metavar="COLUMN", help="a column with each sample's precision, or auto to learn it")


def _groups(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("all groups of --groupby together").add_argument
    about = "ruv_adaptive only: learn each gene's noise from all groups"
    add("--borrow", action="store_true", default=None, help=about)
    add("--shrink-across", choices=("groups",), help="as --shrink, but share effects between the groups")
    add("--differences", metavar="TABLE", help="also write, for each gene, whether its effect differs between groups")
    add("--between", nargs="+", metavar="GROUP", help="only these groups; two give the first minus the second")
    about = "says which samples of different groups are from one specimen; may be repeated (default: looked for)"
    add("--specimen", action="append", metavar="COLUMN", help=about)


def _model(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("the model").add_argument
    about = "the number of unwanted factors, or how to choose it: parallel or bcv (default: parallel)"
    add("--n-factors", type=_n_factors, metavar="Q", help=about)
    add("--factor-analysis", choices=("svd", "ml"), help="(default: svd)")
    about = "share information on variances between genes (default: yes)"
    add("--moderate", type=_yes_or_no, choices=("yes", "no", "trend", "robust", "before"), help=about)
    about = "rescale the standard errors (default: not)"
    add("--calibrate", choices=("controls", "mad", "mle", "empirical"), help=about)
    _effect(add, "ruv_adaptive only: ")
    add("--trust-controls", action="store_true", default=None, help="ruv_adaptive only: the controls alone decide")
    add("--inflate", action="store_true", default=None, help="cate only: add the variance of the estimated factors")
    add("--level", type=float, metavar="P", help="of the intervals (default: 0.95)")
    _computing(add)


def _yes_or_no(text: str) -> str:
    return {"true": "yes", "false": "no"}.get(text.lower(), text)


def _n_factors(text: str) -> int | str:
    if not text.isdecimal() and text not in ("parallel", "bcv"):
        raise argparse.ArgumentTypeError(f"give a whole number of at least 0, parallel or bcv, not {text!r}")
    return int(text) if text.isdecimal() else text


def _sampler(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("the sampler of ruvb").add_argument
    add("--n-draws", type=int, metavar="N", help="draws of each chain (default: until the Monte Carlo error is small)")
    add("--burn-in", type=int, metavar="N", help="steps to discard at the start of each chain")
    add("--n-chains", type=int, metavar="N", help="(default: 4)")
    add("--likelihood", choices=("t", "normal", "draws"), help="(default: t)")
    about = "rho, alpha, beta, eta or tau; may be repeated"
    add("--hyperparameter", dest="hyperparameters", action="append", metavar="NAME=VALUE", help=about)


def _files(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("ambiguous input (an error tells you when you need one)").add_argument
    add("--sample-column", metavar="COLUMN", help="the sheet's column of sample names")
    add("--genes-in", choices=("rows", "columns"), help="where the table has its genes")
    add("--strand", choices=("unstranded", "forward", "reverse"), help="which of STAR's counts (default: unstranded)")
    add("--decimal", choices=(".", ","), metavar="MARK", help='the decimal mark, "." or ","')
    add("--encoding", metavar="NAME", help="the code page of files that are not Unicode, such as cp1251")
    if not command.prog.endswith("run"):  # which tries the symbols itself
        add("--gene-column", dest="column", metavar="COLUMN", help="the annotation column that --controls matches")
        add("--organism", choices=("human", "mouse"), help="for --controls housekeeping (default: told from the names)")
