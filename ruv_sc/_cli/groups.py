"""The options of `ruv-sc fit` that take all groups together."""

from argparse import Namespace

import pandas as pd
from anndata import AnnData

import ruv_sc
from ruv_sc._errors import InputError


def check(arguments: Namespace) -> None:
    together = {"--shrink-across": arguments.shrink_across, "--differences": arguments.differences}
    for flag, value in together.items():
        if value is not None and arguments.groupby is None:
            raise InputError(f"{flag} compares groups, so it needs --groupby. Add that, or leave it out.")
    if arguments.between is not None and arguments.differences is None:
        raise InputError("--between applies only with --differences. Add that, or leave it out.")
    if arguments.between is not None and len(set(arguments.between)) < 2:
        raise InputError("--between needs two or more different groups.")
    if arguments.specimen is not None and all(value is None for value in together.values()):
        raise InputError("--specimen applies only with --shrink-across or --differences. Add one, or leave it out.")


def shrink(adata: AnnData, key: str, arguments: Namespace) -> None:
    if arguments.shrink_across:
        ruv_sc.tl.shrink(adata, key, across="groups", sample=arguments.specimen, n_jobs=arguments.n_jobs)
    elif arguments.shrink:
        ruv_sc.tl.shrink(adata, key)


def differences(adata: AnnData, key: str, arguments: Namespace) -> pd.DataFrame:
    return ruv_sc.get.group_differences(
        adata, key, groups=arguments.between, sample=arguments.specimen, n_jobs=arguments.n_jobs
    )
