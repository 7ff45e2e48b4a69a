"""The return of slow activity after a seizure: its labels, semi-synthetic episodes and sampling."""
