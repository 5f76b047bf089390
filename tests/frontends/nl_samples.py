"""Small `.nl` files for the tests, in text and in binary form."""

import re
import struct

# One record per entry, as (key, layout, *fields). `s` is a name and `h` a short integer.
#   max  7 − (x0 − 1)² − d²      with the defined variable d = x1 − 2
#   min  x2                      (a second objective)
#   1 <= x0·x1 + x2 <= 5,   x0 + x1 = 2,   0 <= x2 ⊥ x2 + x0 − 3,   x0 <= 4,   −1 <= x1 <= 6
RECORDS = [
    ("S", "iis", 4, 1, "weight"), ("", "id", 2, 0.5),
    ("S", "iis", 1, 1, "level"), ("", "ii", 1, 3),
    ("V", "iii", 3, 1, 0), ("", "id", 1, 1.0), ("n", "d", -2.0),
    ("C", "i", 0), ("o", "i", 2), ("v", "i", 0), ("v", "i", 1),
    ("C", "i", 1), ("n", "d", 0.0),
    ("C", "i", 2), ("l", "i", -3),
    ("O", "ii", 0, 1), ("o", "i", 54), ("", "i", 3), ("n", "d", 7.0),
    ("o", "i", 16), ("o", "i", 5), ("o", "i", 1), ("v", "i", 0), ("s", "h", 1), ("n", "d", 2.0),
    ("o", "i", 16), ("o", "i", 5), ("v", "i", 3), ("n", "d", 2.0),
    ("O", "ii", 1, 0), ("n", "d", 0.0),
    ("d", "i", 2), ("", "id", 0, -0.25), ("", "id", 1, 1.5),
    ("x", "i", 2), ("", "id", 0, 0.25), ("", "id", 2, 3.0),
    ("r", ""), ("0", "dd", 1.0, 5.0), ("4", "d", 2.0), ("5", "ii", 1, 3),
    ("b", ""), ("1", "d", 4.0), ("0", "dd", -1.0, 6.0), ("2", "d", 0.0),
    ("k", "i", 2), ("", "i", 3), ("", "i", 5),
    ("J", "ii", 0, 3), ("", "id", 0, 0.0), ("", "id", 1, 0.0), ("", "id", 2, 1.0),
    ("J", "ii", 1, 2), ("", "id", 0, 1.0), ("", "id", 1, 1.0),
    ("J", "ii", 2, 2), ("", "id", 0, 1.0), ("", "id", 2, 1.0),
    ("G", "ii", 0, 2), ("", "id", 0, 0.0), ("", "id", 1, 0.0),
    ("G", "ii", 1, 1), ("", "id", 2, 1.0),
]  # fmt: skip


def header(variables, rows, objectives=1, entries=(0, 0), defined=0, form="g", arithmetic=0):
    return (
        f"{form}3 1 1 0\t# problem sample\n {variables} {rows} {objectives} 0 0\n 0 0\n 0 0\n"
        f" 0 0 0\n 0 0 {arithmetic} 1\n 0 0 0 0 0\t# discrete\n {entries[0]} {entries[1]}\n 0 0\n"
        f" {defined} 0 0 0 0\n"
    )


TEXT = header(3, 3, 2, (7, 3), 1) + "".join(
    key + " ".join(map(str, fields)) + "\n" for key, _, *fields in RECORDS
)


def binary(order="<", form="b"):
    """As AMPL's library reads them, `z` has short operators, and `h` also has wide indices."""
    data = header(3, 3, 2, (7, 3), 1, form, "<>".index(order) + 1).encode()
    for key, layout, *fields in RECORDS:
        if key == "o" and form in "zZhH":
            layout = "h"
        elif key != "l" and form in "hH":
            layout = layout.replace("i", "q")
        if layout.endswith("s"):
            name = fields.pop().encode()
            layout, fields = f"{layout[:-1]}i{len(name)}s", [*fields, len(name), name]
        data += key.encode() + struct.pack(order + layout, *fields)
    return data


def equations(variables, rows, objective="n0", defined=(), limits=None, bounds=None):
    """A model whose rows are `= 0` by default. Expressions have spaces for their line breaks."""

    def lines(expression):
        return re.sub(" +", "\n", expression.strip()) + "\n"

    return "".join(
        [
            header(variables, len(rows), defined=len(defined)),
            *(f"V{variables + i} 0 0\n{lines(body)}" for i, body in enumerate(defined)),
            *(f"C{i}\n{lines(row)}" for i, row in enumerate(rows)),
            f"O0 0\n{lines(objective)}r\n",
            *(f"{line}\n" for line in limits or ["4 0"] * len(rows)),
            "b\n",
            *(f"{line}\n" for line in bounds or ["3"] * variables),
        ]
    )


def save(folder, content, name="model.nl"):
    path = folder / name
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path
