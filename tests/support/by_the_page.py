"""An auditor's own program, written from "Hashes" in docs/reference/audit.md. It imports nothing of the service."""

from copy import deepcopy
from hashlib import sha256

import rfc8785

HASHED = ["version", "number", "type", "at", "actor", "participant", "data", "seal", "previous"]


def digest(document):
    return sha256(rfc8785.dumps(document)).hexdigest()


def as_hashed(event):
    event = deepcopy(event)
    for place, entry in event["texts"].items() if event["version"] == 2 else ():
        *part, name = place.split(".")
        holder = event[part[0]] if part else event
        if "salt" in entry:
            entry["commitment"] = sha256((entry.pop("salt") + holder[name]).encode("utf-8")).hexdigest()
        holder[name] = entry
    return event


def check_by_the_page(events):
    """The numbers of the events that need a voucher. Anything else that is wrong fails."""
    redactions = [event for event in events if event["type"] == "text_redacted"]
    vouchers = {voucher["event"]: voucher for event in redactions for voucher in event["data"]["vouchers"]}
    previous, ids = "0" * 64, {}
    for number, event in enumerate(events, 1):
        assert (event["number"], event["previous"]) == (number, previous)
        assert ("texts" in event) == (event["version"] == 2)
        hashed, expected = as_hashed(event), event | vouchers.get(number, {})
        assert digest({name: hashed[name] for name in HASHED}) == expected["hash"]
        assert event["sealed"] is None or digest(hashed["sealed"]) == expected["seal"]
        if event["type"] == "participant_randomized":
            ids[event["data"]["sequence"]] = event["participant"]
        for place, entry in event.get("texts", {}).items():
            *part, name = place.split(".")
            text, kind = (event[part[0]] if part else event)[name], "id" if "sequence" in entry else "reason"
            if kind == "id":
                assert text == ids[entry["sequence"]]
            if "salt" not in entry:
                assert kind == "id" or text == "[redacted]"
                assert any(number in one["data"][f"{kind}_events"] for one in redactions)
        previous = event["hash"]
    return sorted(vouchers)
