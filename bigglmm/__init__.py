"""Generalized linear mixed models, spatial ones above all, for data larger than memory."""

from bigglmm.errors import BigGLMMError, BigGLMMWarning
from bigglmm.version import __version__

__all__ = ["BigGLMMError", "BigGLMMWarning", "__version__"]
