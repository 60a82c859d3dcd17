"""All groups' residuals, pooled once, so that each group can be lent those of the others."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from ruv_sc._core.across_groups.borrowed import Borrowed
from ruv_sc._core.across_groups.residuals import centred, usual, whitened
from ruv_sc._core.linalg import column_squares
from ruv_sc._core.stages import Floats

_PROFILES = 10
_ROWS_PER_GROUP = 6  # its leading directions; the profiles are found among these


@dataclass(frozen=True)
class Lender:
    genes: np.ndarray  # their positions among all genes
    places: np.ndarray  # of its specimens
    basis: Floats  # those specimens × residual rows
    residuals: Floats  # residual rows × genes; whitened, in units of the usual noise
    leading: Floats  # directions × genes; not whitened, in units of each gene's SD

    @classmethod
    def of(cls, y3: Floats, mean: Floats, genes: np.ndarray, basis: Floats) -> "Lender":
        rows, precision = centred(y3)
        white, standardised = whitened(rows, precision), rows * np.sqrt(precision)
        white = white / np.sqrt(usual(column_squares(white)[None] / len(white), mean)[0])
        mean_over_geometric = len(rows) / 2 / np.exp(special.digamma(len(rows) / 2))  # of a χ²
        vectors = np.linalg.eigh(standardised @ standardised.T)[1][:, -_ROWS_PER_GROUP:]
        places = np.flatnonzero((basis**2).sum(axis=1) > 1e-9)
        return cls(genes, places, basis[places], white / np.sqrt(mean_over_geometric), vectors.T @ standardised)


class LenderPool:
    def __init__(self, lenders: list[Lender], n_places: int, n_genes: int) -> None:
        self.lenders = lenders
        self.squares, self.df = np.zeros((2, n_genes))
        self.summed, self.count = np.zeros((2, n_places, n_genes))
        self.ends = np.cumsum([0] + [len(lender.leading) for lender in lenders])
        leading = np.zeros((self.ends[-1], n_genes))
        for lender, start, end in zip(lenders, self.ends, self.ends[1:], strict=False):
            self.squares[lender.genes] += column_squares(lender.residuals)
            self.df[lender.genes] += len(lender.residuals)
            own = np.ix_(lender.places, lender.genes)
            self.summed[own] += lender.basis @ lender.residuals
            self.count[own] += 1
            leading[start:end, lender.genes] = lender.leading
        self.vectors = np.linalg.eigh(leading @ leading.T)[1][:, -_PROFILES:]
        self.profiles = self.vectors.T @ leading

    def loan(self, index: int) -> Borrowed:
        """All but that lender's own part."""
        own = self.lenders[index]
        here = np.ix_(own.places, own.genes)
        count = self.count[here] - 1
        summed = (self.summed[here] - own.basis @ own.residuals) * (count > 0)
        return Borrowed(
            squares=self.squares[own.genes] - column_squares(own.residuals),
            df=self.df[own.genes] - len(own.residuals),
            common=own.basis.T @ (summed / np.sqrt(np.maximum(count, 1))),
            coverage=(own.basis**2).sum(axis=1) @ (count > 0) / own.basis.shape[1],
            profiles=self.profiles[:, own.genes]
            - self.vectors[self.ends[index] : self.ends[index + 1]].T @ own.leading,
        )
