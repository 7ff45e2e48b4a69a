"""An episode: a seizure, the postictal generalized EEG suppression (PGES) that may follow, and the recovery.

`epochs` and `slow_onset` measure the signal, `evidence` accumulates the measurements, and `machine` decides.
`detector` feeds the machine.
"""
