"""Going on with what an older release stored.

The default method's state and steps differ between formats, so an older checkpoint cannot be restored, nor its fit
replayed from the journal. Both are read as plain data into an `Origin`, from which the present method begins.
"""
