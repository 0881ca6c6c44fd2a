"""The link's messages as NumPy records: what a board is built to send, and what the host reads."""

import numpy as np

from kinest_models.messages import HEADER, KINDS, MESSAGES, Field


def _record(fields: tuple[Field, ...]) -> np.dtype[np.void]:
    members = []
    for name, kind, count in fields:
        _, numpy_type = KINDS[kind]
        members.append((name, numpy_type, (count,) if count > 1 else ()))
    return np.dtype(members)


HEAD = _record(HEADER)
BODIES = {name: _record(message.fields) for name, message in MESSAGES.items()}
