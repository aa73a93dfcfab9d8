"""Worked examples. Run one from the project's top folder, as `python -m case_studies.bioreactor.run`."""
