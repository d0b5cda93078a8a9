"""The networks, their layers and the physics as PyTorch parts. docs/api.md shows their use.

Each name of `__init__.pyi` loads on first use, so that the compiled kernel starts without PyTorch.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
