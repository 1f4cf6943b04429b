// Sets a report from JSON. Strings are shown as they are, and never evaluated.
#let report = json(bytes(sys.inputs.report))
#let (ink, muted, rule, faint) = ("#1d2b36", "#566572", "#aab4bd", "#e6eaee").map(rgb)
#let accent = rgb(if report.closed { "#8c2332" } else { "#1f5f8b" })
#let point = if report.wide_font { 0.88pt } else { 1pt }

#set document(title: report.title + ": " + report.edition)
#set text(font: report.fonts, fallback: false, size: 10 * point, fill: ink, lang: "en", hyphenate: false)
#set par(leading: 0.6em, spacing: 0.95em)
#set page(
  paper: "a4",
  margin: (x: 17mm, top: 23mm, bottom: 20mm),
  header: block(width: 100%, stroke: (bottom: 0.8pt + accent), inset: (bottom: 5pt), {
    set text(size: 8.5 * point)
    text(fill: accent, weight: "bold", report.edition)
    h(1fr)
    report.cutoff
  }),
  footer: context {
    set text(size: 7.5 * point, fill: muted)
    report.head
    h(1fr)
    [Page #counter(page).display("1 of 1", both: true)]
  },
)
#show heading.where(level: 1): set text(size: 13 * point, fill: accent)
#show heading.where(level: 1): set block(above: 1.5em, below: 0.8em)
#show heading.where(level: 2): set text(size: 10 * point)

#let callout(colour, tint, body) = block(
  width: 100%, fill: rgb(tint), stroke: (left: 2.5pt + colour), inset: (x: 9pt, y: 8pt), body,
)

#let led(part) = if part.lead == "" { part.text } else [#strong(part.lead) #part.text]

#let paragraph(part, leads) = {
  if part.tone == "heading" { heading(level: 2, part.text) }
  else if part.tone == "note" { block(sticky: leads, text(size: 8.8 * point, fill: muted, part.text)) }
  else if part.tone == "warning" { callout(rgb("#c25b12"), "#fdf5ee", led(part)) }
  else if part.tone == "finding" {
    callout(ink, "#eef2f5", {
      par(text(size: 12.5 * point, weight: "bold", part.lead))
      if part.text != "" { par(part.text) }
    })
  } else { par(led(part)) }
}

#let row-cells(row, count) = if row.cells.len() == 1 {
  (table.header(level: 2, table.cell(colspan: count + 1, fill: rgb("#f4f6f8"), strong(row.cells.first()))),)
} else {
  row.cells.map(cell => table.cell(
    breakable: cell.len() > 400,
    fill: if row.marked { rgb("#fff3d6") },
    if row.marked { strong(cell) } else { cell },
  ))
}

// Only a table that is sure to fit a page is kept whole: a taller one would lose its last rows.
#let short(rows) = rows.len() <= 13 and rows.map(row => row.cells.join().len()).sum(default: 0) < 900

// The rows under a heading stay on one page, held by an empty cell that spans them in a last column of no width.
#let group-cells(rows, count) = {
  let headed = rows.first().cells.len() == 1
  let size = rows.map(row => row.cells.join().len()).sum()
  let held = headed and rows.len() <= 32 and size < 2200
  for (at, row) in rows.enumerate() {
    row-cells(row, count)
    if held and at == 1 { (table.cell(rowspan: rows.len() - 1, breakable: false, inset: 0pt)[],) }
    else if not held and row.cells.len() > 1 { (table.cell(inset: 0pt)[],) }
  }
}

#let tabulate(part, noted) = block(breakable: not short(part.rows), sticky: noted and short(part.rows), {
  set text(size: 8.5 * point)
  set par(leading: 0.5em)
  let titles = part.columns.map(column => table.cell(align: bottom, stroke: (bottom: 0.7pt + rule), strong(column.title)))
  let (cells, first) = ((), 0)
  for size in part.group_sizes {
    cells += group-cells(part.rows.slice(first, count: size), part.columns.len())
    first += size
  }
  table(
    columns: part.columns.map(column => column.width * 1fr) + (0pt,),
    align: part.columns.map(column => if column.number { right } else { left }),
    stroke: (_, _) => (bottom: 0.5pt + faint),
    inset: (x, _) => (left: if x > 0 and not part.columns.at(x, default: (number: true)).number { 9pt } else { 4pt }, right: 4pt, y: 4pt),
    ..if part.columns.any(column => column.title != "") { (table.header(..titles, []),) },
    ..cells,
  )
})

#let chart-label(label, unit) = {
  let size = label.size * unit * (point / 1pt)
  let words = text(
    size: size, fill: rgb(label.fill), weight: if label.bold { "bold" } else { "regular" },
    top-edge: "baseline", bottom-edge: "baseline", label.text,
  )
  let (side, shift) = (start: (left, 0), middle: (center, 0.5), end: (right, 1)).at(label.anchor)
  let anchored = box(width: 0pt, height: 0pt, place(top + left, dx: -shift * 800pt, box(width: 800pt, align(side, words))))
  place(top + left, dx: label.x * unit, dy: label.y * unit, rotate(label.angle * 1deg, block(anchored)))
}

#let chart(part) = block(breakable: false, {
  let unit = calc.min(176mm / part.width, 218mm / part.height)
  block(sticky: true, text(size: 8.8 * point, fill: muted, part.caption))
  block(width: part.width * unit, height: part.height * unit, {
    image(bytes(part.svg), format: "svg", width: 100%, height: 100%, alt: part.caption)
    for label in part.labels { chart-label(label, unit) }
  })
})

#par(text(size: if report.title.len() > 150 { 13 } else { 18 } * point, weight: "bold", report.title))
#par(text(fill: muted, report.subtitle))
#for section in report.sections {
  // A summary that has run over its page is not followed by a nearly empty one.
  if section.new_page {
    block(above: 0pt, height: 0pt)[#metadata(none) <summary-end>]
    context if query(<summary-end>).all(end => end.location().page() == 1) { pagebreak(weak: true) }
  }
  heading(section.title)
  for (at, part) in section.blocks.enumerate() {
    if part.kind == "table" { tabulate(part, section.blocks.at(at + 1, default: (:)).at("tone", default: none) == "note") }
    else if part.kind == "chart" { chart(part) }
    else { paragraph(part, at == 0 and section.blocks.len() > 1) }
  }
}
