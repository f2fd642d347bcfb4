"""Outcomes as people read them: sentences, the terminal, plots, HTML and exports."""
