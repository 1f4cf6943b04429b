import pytest
from psycopg.conninfo import conninfo_to_dict

from app.common.errors import UrnwiseError
from app.operations.startup import started
from tests.operations.places import url_of
from tests.support.databases import sql


def refusal_at_start(settings):
    with pytest.raises(UrnwiseError) as caught, started(settings):
        pass
    return str(caught.value)


def test_a_database_that_commits_lazily_is_refused(place):
    url = url_of(place)
    sql(url, f"ALTER DATABASE {conninfo_to_dict(url)['dbname']} SET synchronous_commit = off")
    assert "synchronous_commit off" in refusal_at_start(place)
