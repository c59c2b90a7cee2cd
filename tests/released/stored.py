"""What a stored result held, in a form that does not depend on the file reader."""

import hashlib
import json

import numpy as np


def digests(dataset):
    """Each variable's dimensions, shape, and a hash of every one of its numbers or labels."""
    found = {}
    for name, variable in dataset.variables.items():
        text = json.dumps(np.ravel(variable.values).tolist())
        digest = hashlib.sha256(text.encode()).hexdigest()[:16]
        found[str(name)] = [list(variable.dims), list(variable.shape), digest]
    return found


def attributes(dataset):
    plain = {name: np.asarray(value).item() for name, value in dataset.attrs.items()}
    return plain | {"settings": json.loads(plain["settings"])}


def first_less_last(result):
    labels = result["base_rule" if "base_rule" in result.dataset.coords else "rule"].values
    return result.contrast(labels[0], labels[-1])
