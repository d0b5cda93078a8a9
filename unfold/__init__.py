"""Deep unfolding for RIS-aided full-duplex sensing and uplink communication.

`__init__.pyi` lists the public names. Each loads on first use, since PyTorch is slow to import.
"""

import lazy_loader

__version__ = "0.5.0"
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
