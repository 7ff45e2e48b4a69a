"""The return of slow activity after a seizure: episodes, sampling, figures and salience."""
