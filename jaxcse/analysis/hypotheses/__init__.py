"""The engine that explains a bad fit: propose a hypothesis, estimate again, and compare.

`kinds`, `conventions` and `phases` define what may be wrong. `trials` estimates the scan with a
hypothesis corrected, and scores it. The engine's users decide which hypotheses deserve a trial:
`alarm.py` has a short list, and `identification` screens the whole network.
"""
