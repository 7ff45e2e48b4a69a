"""Seeded damage to files."""

from hypothesis import strategies as st

_WORDS = (
    "",
    "\n",
    "\r",
    ",",
    ";",
    "\t",
    '"',
    " ",
    "-",
    ".",
    "0",
    "-1",
    "99999999",
    "1e308",
    "nan",
    "\0",
    "²",
    "%",
)
_INSERTS = st.sampled_from([word.encode() for word in _WORDS]) | st.binary(max_size=6)


@st.composite
def damaged(draw, content):
    """`content` with a few stretches overwritten, inserted or removed, and perhaps cut short."""
    data, random = bytearray(content), draw(st.randoms(use_true_random=True))
    for insert in draw(st.lists(_INSERTS, min_size=1, max_size=5)):
        at = random.randrange(len(data) + 1)
        data[at : at + random.choice([len(insert), len(insert), 0, 9])] = insert
    return bytes(data[: random.choice([None, None, None, random.randrange(len(data) + 1)])])
