"""The CPU engine: a vectorised C++ kernel, built at first use."""

from .build import BuildError
from .calls import load, product, sparse_product

__all__ = ["BuildError", "load", "product", "sparse_product"]
