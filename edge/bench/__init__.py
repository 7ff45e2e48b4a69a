"""Our speed beside plain baselines, on synthetic EEG, on whatever machine this runs on."""
