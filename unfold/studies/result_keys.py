"""The key of a stored result, which changes whenever its model, settings or code do."""

import hashlib
import json
from dataclasses import asdict

from unfold.nn.model import Model
from unfold.runtime.hashes import library_versions, source_digest


def result_key(module: str, settings: object, model: Model) -> str:
    """Return a hash of the settings, the model, and all the code of `module` and the layer."""
    code = source_digest(module, model.architecture.layer.rpartition(".")[0]), library_versions()
    described = [settings, asdict(model.architecture), list(model.weights), code]
    weights = b"".join(array.tobytes() for array in model.weights.values())
    return hashlib.sha256(json.dumps(described).encode() + weights).hexdigest()[:32]
