"""Judging one person's ECG as it arrives. Nothing here imports Flower or torch.

`sources` gives bytes, `lines` makes samples of them, and `clock` adds the time in which none came.
`beats` turns samples into rows, and `saving` keeps them. `session` joins them all.
"""
