"""The method, on arrays and in pixels.

`default` is the default preset, `paper` holds the presets `paper` and `paper-2012`, and `filaments` traces filaments.
The modules beside them are shared. Sections and equations are those of Men'shchikov et al. 2012, A&A 542, A81.
"""
