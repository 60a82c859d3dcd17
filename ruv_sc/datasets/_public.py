"""Public experiments, downloaded on first use."""

import tarfile
from collections.abc import Iterator

import pandas as pd
from anndata import AnnData

from ruv_sc._runtime.download import fetch

_HTSEQ_SUMMARY = ["no_feature", "ambiguous", "too_low_aQual", "not_aligned", "alignment_not_unique"]


def yeast() -> AnnData:
    """Load 48 replicates each of wild-type and Δsnf2 yeast, in which most genes differ.

    The counts are from the Barton group's repository ``bartongroup/profDGE48`` (MIT licence). They are downloaded once
    (3 MB) and kept in the folder that the environment variable ``RUV_SC_CACHE`` names, or else in the user's cache.

    Returns
    -------
    96 samples × 7,126 genes, with counts in ``.X`` and

    ``obs["genotype"]``
        ``"WT"``, which is the reference, or ``"Snf2"``.
    ``obs["barcode"]``
        The library's multiplexing barcode.
    ``obs["bad_replicate"]``
        True for the ten samples that the authors excluded.
    """
    genotypes = ["WT", "Snf2"]
    files = dict(sorted(file for genotype in genotypes for file in _count_files(f"{genotype}_countdata.tar.gz")))
    excluded = fetch("exclude.lst").read_text().split()
    genotype, replicate, barcode = zip(*(name.split("_")[:3] for name in files), strict=True)
    obs = pd.DataFrame(
        {
            "genotype": pd.Categorical(genotype, genotypes),
            "barcode": pd.Categorical(barcode),
            "bad_replicate": [name.removesuffix(".gbgout") in excluded for name in files],
        },
        index=[f"{first}_{second}" for first, second in zip(genotype, replicate, strict=True)],
    )
    return _assemble(pd.DataFrame(files).drop(index=_HTSEQ_SUMMARY), obs)


def pasilla() -> AnnData:
    """Load seven samples of fruit fly cells, three of them after a knock-down of the splicing factor pasilla.

    The counts are from Bioconductor's package ``pasilla`` (LGPL). They are downloaded once (0.5 MB) and kept in the
    folder that the environment variable ``RUV_SC_CACHE`` names, or else in the user's cache.

    Returns
    -------
    7 samples × 14,599 genes, with counts in ``.X`` and

    ``obs["condition"]``
        ``"untreated"``, which is the reference, or ``"treated"``.
    ``obs["type"]``
        ``"single-read"`` or ``"paired-end"``: a known batch.
    """
    counts = pd.read_csv(fetch("pasilla_gene_counts.tsv"), sep="\t", index_col=0)
    sheet = pd.read_csv(fetch("pasilla_sample_annotation.csv"), index_col=0)
    sheet = sheet.loc[counts.columns + "fb"]  # the sheet has a suffix and another order
    obs = pd.DataFrame(
        {
            "condition": pd.Categorical(sheet["condition"], ["untreated", "treated"]),
            "type": pd.Categorical(sheet["type"], ["single-read", "paired-end"]),
        },
        index=counts.columns,
    )
    return _assemble(counts, obs)


def _count_files(archive_name: str) -> Iterator[tuple[str, pd.Series]]:
    with tarfile.open(fetch(archive_name)) as archive:
        for member in archive:
            if (file := archive.extractfile(member)) is not None:
                yield member.name, pd.read_csv(file, sep="\t", header=None, index_col=0, na_filter=False)[1]


def _assemble(counts: pd.DataFrame, obs: pd.DataFrame) -> AnnData:
    return AnnData(counts.to_numpy().T.copy(), obs=obs, var=pd.DataFrame(index=counts.index.rename(None)))
