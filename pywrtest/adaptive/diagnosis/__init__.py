"""What the test found, and what to do about it.

`_report` puts it all together. `_findings` picks the distinct departures, with the terms of
`_candidates` and `_pieces`. `_effect_size` measures them, `_suggestion` chooses a change of the
model, and `_picture` computes what the plots show, along the axes of `_axes` and with the bands of
`_bins`.
"""
