"""What `--basis` names: shapes that the plans know by name, or a table of them."""

import re
from typing import Any

_MOST_SHAPES = 1024
# A column with such a heading says which control a row is, and is no shape.
_LABEL = r"(?i)#|index|no\.?|n|row|control|pixel|channel|actuator|group|wavelength|lambda|λ|nm"


def basis_from(text: str) -> Any:
    import numpy as np

    from focal_orch import Basis
    from focal_orch._tables import local_path, read_table

    if re.fullmatch(r"[a-z]+(:\w*)?", text) and not local_path(text).is_file():
        return text
    table = read_table(text, max_columns=_MOST_SHAPES)
    names, columns = table.names, [table.column(i) for i in range(len(table.names))]

    def labels_rows(i: int) -> bool:
        counts = columns[i][0] in (0, 1) and (np.diff(columns[i]) == 1).all()
        return bool(re.fullmatch(_LABEL, names[i]) if names[i] else counts and any(names))

    if not (kept := [i for i in range(len(names)) if not labels_rows(i)]):
        raise ValueError(f"{text} has only columns that label its rows, and no shapes")
    names, units = [names[i] for i in kept], [table.units[i] for i in kept]
    matrix = np.column_stack([columns[i] for i in kept])
    return Basis(matrix, names if any(names) else None, units if any(units) else None)
