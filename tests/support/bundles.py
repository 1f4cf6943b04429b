import io
import json
import zipfile


def bundle_of(caller):
    reply = caller.get("/audit/bundle")
    assert reply.status_code == 200, reply.text
    return reply.content


def rewritten(bundle, change):
    """The bundle after `change` has edited its events in place, with a manifest to match."""
    with zipfile.ZipFile(io.BytesIO(bundle)) as archive:
        manifest, *parts = (json.loads(archive.read(name)) for name in archive.namelist())
    events = [event for part in parts for event in part]
    change(events)
    with zipfile.ZipFile(content := io.BytesIO(), "w") as archive:
        archive.writestr(
            "manifest.json", json.dumps(manifest | {"events": len(events), "head": events[-1]["hash"]})
        )
        archive.writestr("events/000001.json", json.dumps(events))
    return content.getvalue()
