"""Files to import, and sending them."""

import io
import zipfile

import openpyxl

from tests.support.client import body

HEADER = ["participant", "outcome"]
SHEET = "xl/worksheets/sheet1.xml"


def workbook(*rows, **other_sheets):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    for name, more in other_sheets.items():
        sheet = book.create_sheet(name)
        for row in more:
            sheet.append(row)
    book.save(saved := io.BytesIO())
    return saved.getvalue()


def parts_of(content):
    with zipfile.ZipFile(io.BytesIO(content)) as source:
        return {name: source.read(name) for name in source.namelist()}


def packed(parts):
    with zipfile.ZipFile(saved := io.BytesIO(), "w", zipfile.ZIP_DEFLATED, compresslevel=1) as target:
        for name, data in parts.items():
            target.writestr(name, data)
    return saved.getvalue()


def send(caller, content, **options):
    content = content.encode() if isinstance(content, str) else content
    return caller.request("POST", "/outcomes/import", content=content, params=options)


def counts(reply):
    result = body(reply)
    return result["recorded"], result["unchanged"], result["missing"]


def previewed(trial, content, **options):
    result = body(send(trial.site, content, dry_run=True, **options))
    return {item["participant"]: item["value"] for item in result["preview"]}


def faults(reply):
    return {fault["field"]: fault["message"] for fault in body(reply, 422)["errors"]}
