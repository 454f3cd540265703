"""The frozen results, which print, plot and save themselves."""
