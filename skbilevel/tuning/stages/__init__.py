"""The order in which a search tunes weights and penalties, one function a stage."""
