"""Definitions as people type them: each is read as it was meant, or the message names the cause."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from app.common.documents import read_json, read_yaml
from app.common.errors import InvalidInput
from app.protocol.trial import Trial

START = (
    "id: t\narms: [é, b]\noutcome: {type: binary, success: yes, failure: no}\ndesign: {method: complete}\n"
)
SIZED = START + "sample_size: 40\n"


def parsed(text):
    return Trial.parse(read_yaml(text.encode()))


@pytest.mark.parametrize(
    ("lines", "cause"),
    [
        ("covariates: [{name: age, levels: [<65, >=65]}]", 'line 6 .* as in ">=65"'),
        ("sites:\n  - <65\n  - >=65", 'line 8 .* as in ">=65"'),
        ("sites:\n  - <5\n  - >5\n", 'line 8 .* as in ">5"'),
        ("sites: [@home, clinic]", 'as in "@home"'),
        ("sites:\n  - !not here", 'as in "!not here"'),
        ("sites:\n\t- Leeds", "line 7 is indented with a tab"),
        ("monitoring:\n  sided: 1\n\talpha: 0.025", "line 8 is indented with a tab"),
        ("monitoring:\n\u00a0\u00a0sided: 1", "line 7 has a no-break space"),
        ("blinding:\u00a0open\ntitle: A", "line 6 has a no-break space"),
        ("sites:\n  -\u00a0Leeds", "line 7 has a no-break space"),
        ("sites: [“Leeds”, York]", "line 6 has curly quotation marks"),
        ("sites: [‘Leeds, UK’]", "line 6 has curly quotation marks"),
        ("sites:\n  - Ward #1", "line 7 has a # that starts a comment"),
        ("sites:\n  - Leeds\n    - York", "line 7 .* line up the dashes"),
        ("sites: [0,5 mg, 1 mg]", "line 6 .* decimal mark"),
        ("sites: Leeds, York", "square brackets"),
        ("sites: [Leeds, York\ntitle: A", "line 6 opens a bracket"),
        ("monitoring: {alpha: 0,05}", "line 6 has a comma inside a number"),
        ("monitoring: {alpha:0.05}", "line 6 needs a space"),
        ("monitoring: {alpha: 5%}", "'5%' is not a number"),
        ("monitoring:\n    sided: 1\n  alpha: 0.025", "line 8 does not line up"),
        ("title: Sepsis: a trial", "line 6 has a second colon"),
        ("title:Sepsis\nblinding: open", "line 6 needs a colon and then a space"),
        ('title: "Sepsis', "line 6 opens a quotation mark"),
        ('title: "Cool" trial', "line 6 has text after"),
        ("title: a\x0bb", "line 6 has the invisible character U\\+000B"),
        ("rehearsal: yes", "write true or false"),
        ("sample_size: 50", "given twice; see line 6"),
        ("```", "line 6 is a code fence"),
        ("---\nid: u", "second document"),
    ],
)
def test_a_refusal_names_the_cause(lines, cause):
    for text in (SIZED + lines, "\ufeff" + (SIZED + lines).replace("\n", "\r\n")):
        with pytest.raises(InvalidInput, match=cause):
            parsed(text)


@pytest.mark.parametrize(
    ("size", "cause"),
    [
        ('"40"', "without quotes"),
        ("40.0", "no decimal point"),
        ("1.000", "no decimal point"),
        ("1,000", "thousands with no mark"),
        ("1:30", "'1:30' is not a number"),
        ("", "no value"),
    ],
)
def test_a_number_in_another_form_is_explained(size, cause):
    with pytest.raises(InvalidInput, match=f"sample_size: .*{cause}"):
        parsed(f"{START}sample_size: {size}")


def test_a_covariate_in_quotes_is_explained():
    trial = parsed(SIZED + "covariates: [{name: age, min: 18, max: 99}]")
    with pytest.raises(InvalidInput, match="'71' is text, so send the number without quotes"):
        trial.read_covariates({"age": "71"})


def test_what_only_looks_like_a_mistake_stays_as_written():
    trial = parsed(
        f"{START}sample_size: 040\u00a0 #1 per week\ntitle: “Cool”\n"
        'sites: [no, 1:30, 007, 2026-01-02, ">=65", St Mary’s, 10\u00a0mg, "“A”"]  # sites\n'
        "covariates: [{name: stage, levels: [1,2,3, 4]}]"
    )
    assert trial.sites == ["no", "1:30", "007", "2026-01-02", ">=65", "St Mary’s", "10\u00a0mg", "“A”"]
    assert (trial.sample_size, trial.title, trial.covariates[0].levels) == (40, "“Cool”", list("1234"))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("{“id”: 1}", "straight"),
        ('{"id": 1,}', "comma"),
        ("{// a\n}", "comment"),
        ('{"id":\u00a01}', "U\\+00A0"),
    ],
)
def test_a_mistake_in_json_is_explained(text, cause):
    with pytest.raises(InvalidInput, match=cause):
        read_json(text.encode())


@given(
    st.lists(st.sampled_from([*"a1:-,[]{}>|!&*#\"'“ \t\n\r\u00a0\u2028\x1b😀", ": ", "- ", "sites: "])).map(
        "".join
    )
)
def test_any_text_gives_a_document_or_a_printable_refusal(text):
    message = ""
    try:
        read_yaml(text.encode())
    except InvalidInput as error:
        message = str(error)
    assert message.isprintable()
