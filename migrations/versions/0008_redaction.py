"""Event version 2, the digests of replaced ids, and the one function that may change the record."""

from alembic import op

revision = "0008"
down_revision = "0007"

TABLES = """
ALTER TABLE events ADD COLUMN texts json;
ALTER TABLE trials ADD COLUMN encrypted_id_key bytea;

CREATE TABLE former_ids (
    trial text COLLATE "C" REFERENCES trials (id),
    digest bytea,
    sequence integer NOT NULL,
    PRIMARY KEY (trial, digest)
);
"""

# The setting opens nothing to the runtime role, which has no right to these changes outside the function.
GUARDS = """
CREATE TRIGGER append_only BEFORE UPDATE OR DELETE OR TRUNCATE ON former_ids
    FOR EACH STATEMENT EXECUTE FUNCTION refuse_change();

DROP TRIGGER append_only ON events;
CREATE TRIGGER append_only
    BEFORE UPDATE OF log, number, version, type, at, actor, previous, hash OR DELETE OR TRUNCATE ON events
    FOR EACH STATEMENT EXECUTE FUNCTION refuse_change();
CREATE TRIGGER only_redaction BEFORE UPDATE ON events FOR EACH STATEMENT
    WHEN (current_setting('urnwise.redacting', true) IS DISTINCT FROM 'on') EXECUTE FUNCTION refuse_change();

DROP TRIGGER assignments_stand ON participants;
CREATE TRIGGER assignments_stand
    BEFORE UPDATE OF trial, sequence, site, covariates, stratum, arm, code, manual, randomized_at
    OR DELETE OR TRUNCATE ON participants
    FOR EACH STATEMENT EXECUTE FUNCTION refuse_change();
CREATE TRIGGER only_redaction BEFORE UPDATE OF id, folded_id ON participants FOR EACH STATEMENT
    WHEN (current_setting('urnwise.redacting', true) IS DISTINCT FROM 'on') EXECUTE FUNCTION refuse_change();

DROP TRIGGER append_only ON reports;
CREATE TRIGGER append_only BEFORE UPDATE OR TRUNCATE ON reports
    FOR EACH STATEMENT EXECUTE FUNCTION refuse_change();
CREATE TRIGGER only_redaction BEFORE DELETE ON reports FOR EACH STATEMENT
    WHEN (current_setting('urnwise.redacting', true) IS DISTINCT FROM 'on') EXECUTE FUNCTION refuse_change();
"""

FUNCTION = """
CREATE FUNCTION apply_redaction(in_trial text, redaction bigint, new_folded_id text, changed json)
RETURNS void LANGUAGE plpgsql SECURITY DEFINER AS $$
DECLARE
    listed jsonb;
    new_id text;
    old_id text;
    whose integer;
    done bigint;
BEGIN
    -- It is the log's last event, and the trial's row does not count it yet: each redaction serves once.
    SELECT e.data::jsonb, e.participant, (e.texts -> 'participant' ->> 'sequence')::integer
    INTO listed, new_id, whose
    FROM events e JOIN trials t ON t.id = e.log
    WHERE e.log = in_trial AND e.number = redaction AND e.type = 'text_redacted' AND e.number = t.events + 1
        AND NOT EXISTS (SELECT FROM events WHERE log = in_trial AND number > redaction);
    IF NOT FOUND THEN
        RAISE EXCEPTION 'A change with no redaction in the log is refused: the record is append-only';
    END IF;
    PERFORM set_config('urnwise.redacting', 'on', true);

    IF listed -> 'id_events' <> '[]' THEN
        SELECT id INTO STRICT old_id FROM participants WHERE trial = in_trial AND sequence = whose;
        UPDATE participants SET id = new_id, folded_id = new_folded_id WHERE trial = in_trial AND sequence = whose;
    END IF;

    UPDATE events e
    SET participant = c.participant, data = c.data, sealed = c.sealed, seal = c.seal, texts = c.texts
    FROM json_to_recordset(changed)
        AS c (number bigint, participant text, data json, sealed json, seal text, texts json)
    WHERE e.log = in_trial AND e.number = c.number AND c.number < redaction
        AND c.number IN (
            SELECT jsonb_array_elements_text((listed -> 'id_events') || (listed -> 'reason_events'))::bigint
        )
        AND c.data::jsonb - 'reason' - 'duplicate_of' = e.data::jsonb - 'reason' - 'duplicate_of'
        AND c.sealed::jsonb - 'reason' - 'salt' = e.sealed::jsonb - 'reason' - 'salt'
        AND (e.version = 1 OR (c.seal = e.seal AND c.sealed ->> 'salt' = e.sealed ->> 'salt'))
        AND NOT EXISTS (
            SELECT FROM (VALUES
                (e.participant, c.participant, old_id, new_id),
                (e.data ->> 'duplicate_of', c.data ->> 'duplicate_of', old_id, new_id),
                (e.data ->> 'reason', c.data ->> 'reason', e.data ->> 'reason', '[redacted]'),
                (e.sealed ->> 'reason', c.sealed ->> 'reason', e.sealed ->> 'reason', '[redacted]')
            ) AS place (was, becomes, removed, put)
            WHERE becomes IS DISTINCT FROM was AND (was = removed AND becomes = put) IS NOT TRUE
        );
    GET DIAGNOSTICS done = ROW_COUNT;
    IF done <> json_array_length(changed) THEN
        RAISE EXCEPTION 'A change to more than the listed ids and reasons is refused: the record is append-only';
    END IF;

    DELETE FROM reports WHERE trial = in_trial AND listed -> 'reports' ? name;
    PERFORM set_config('urnwise.redacting', 'off', true);
END
$$;

REVOKE ALL ON FUNCTION apply_redaction FROM PUBLIC;

-- It runs as the owner, so its caller must not choose which tables it finds.
DO $$ BEGIN
    EXECUTE 'ALTER FUNCTION apply_redaction SET search_path = ' || quote_ident(current_schema()) || ', pg_temp';
END $$;
"""


def upgrade() -> None:
    for statements in (TABLES, GUARDS, FUNCTION):
        op.execute(statements)
