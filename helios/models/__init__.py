"""The half of inference that needs no PyTorch."""

from helios.models.model import Model

__all__ = ["Model"]
