"""An episode: a seizure, the postictal generalized EEG suppression (PGES) that may follow, and the recovery.

`detector` measures each second, `evidence` accumulates the measurements, and `machine` decides.
"""
