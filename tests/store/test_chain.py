from hashlib import sha256

import pytest

from app.store.chain import digest


@pytest.mark.parametrize(
    ("document", "canonical"),
    [
        ([1e-4, 9.999e-5, 1e-7, -0.0, 50.0, 1e21], "[0.0001,0.00009999,1e-7,0,50,1e+21]"),
        ("\x00\x08\x1f\x7f\u2028é", '"\\u0000\\b\\u001f\x7f\u2028é"'),
        ({"\uffff": None, "\U0001f600": True, "a": 1}, '{"a":1,"\U0001f600":true,"\uffff":null}'),
    ],
    ids=["numbers", "text", "keys in the order of UTF-16"],
)
def test_a_digest_is_of_the_form_that_rfc_8785_prescribes(document, canonical):
    assert digest(document) == sha256(canonical.encode()).hexdigest()
