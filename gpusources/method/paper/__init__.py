"""The presets `paper` and `paper-2012`: the blocks of Section 2 of Men'shchikov et al. 2012, A&A 542, A81."""
