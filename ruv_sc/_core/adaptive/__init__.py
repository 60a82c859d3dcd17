"""The adaptive method: whiten the samples, choose the tails, regress across all genes, anchor on the controls."""

from ruv_sc._core.adaptive.fit import adaptive

__all__ = ["adaptive"]
