"""The report: one self-contained HTML page.

`writing` chooses the file, and `page` fills the template with `filmstrips`, `figures` and the
`methods` paragraph.
"""
