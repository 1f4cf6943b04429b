import rfc8785
from hypothesis import example, given, settings
from hypothesis import strategies as st

from app.store.canonical import canonical

KEYS = st.text(max_size=3) | st.text('abAB_"\\\n\x7f', max_size=3)
SCALARS = (
    st.none()
    | st.booleans()
    | st.text()
    | st.integers(-(2**53) + 1, 2**53 - 1)
    | st.floats(-200, 200)
    | st.floats(allow_nan=False, allow_infinity=False)
)


@settings(max_examples=400)
@given(st.recursive(SCALARS, lambda inner: st.lists(inner) | st.dictionaries(KEYS, inner), max_leaves=8))
@example([1e-4, 9.999e-5, 1e-7, -0.0, 50.0, 1e15, 2.0**53, 1e21, 4503599627370495.5, "\x00\x1f\x7f\u2028é"])
@example([1e-4, -0.0, 50.0, -1e15, 4503599627370495.5, -0.1, "\x00\x08\x1f\x7f\u2028é"])
@example({"\U0001f600": 1, "\uffff": 2})
def test_it_gives_the_bytes_of_the_reference_library(document):
    assert canonical(document) == rfc8785.dumps(document)
