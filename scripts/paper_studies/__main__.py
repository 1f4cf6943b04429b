from pathlib import Path

from scripts.paper_studies import cooling, page, rare, urns

DOCS = Path(__file__).parents[2] / "docs/explanation"


def regenerate(folder: Path = DOCS, replications: int = 10_000) -> None:
    parts = urns.parts(replications) | rare.parts(replications) | cooling.parts(replications)
    page.write(folder, (DOCS / "studies.md").read_text(encoding="utf-8"), parts)


if __name__ == "__main__":
    regenerate()
