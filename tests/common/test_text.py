import pytest

from app.common.errors import FieldError, InvalidInput, listed, quoted
from app.common.text import fold, one_line


@pytest.mark.parametrize(
    ("one", "other"),
    [(" P-01\t", "p-01"), ("Zoe\u0308", "ZOË"), ("Straße", "STRASSE"), ("Ｐ０１", "p01"), ("\u00a0x", "X")],
)
def test_spellings_of_the_same_text_fold_together(one, other):
    assert fold(one) == fold(other) == fold(fold(one))


@pytest.mark.parametrize(("one", "other"), [("01", "1"), ("é", "e"), ("a b", "ab")])
def test_different_texts_stay_apart(one, other):
    assert fold(one) != fold(other)


@pytest.mark.parametrize("character", "\0\n\t\u200b\u202e\u2028\ufeff\ud800", ids=ascii)
def test_an_invisible_character_is_refused_by_its_number(character):
    with pytest.raises(ValueError, match=f"{ord(character):04X}"):
        one_line(f"a{character}b")


def test_a_joiner_is_kept_where_it_is_part_of_the_spelling():
    assert one_line(" علی\u200cرضا ") == "علی\u200cرضا"


def test_messages_stay_short_however_much_is_wrong():
    assert len(quoted("x" * 10_000)) == 60
    assert listed(range(100)).endswith("29 and 70 more")
    assert str(InvalidInput.of([FieldError(f"f{n}", "bad") for n in range(12)])).endswith(
        "f9: bad; and 2 more"
    )


@pytest.mark.parametrize("unseen", "\u200d\ufe0f\u034f\u3164", ids=ascii)
def test_ids_that_look_the_same_are_the_same(unseen):
    assert fold(one_line(f"李{unseen}1")) == fold("李1")
