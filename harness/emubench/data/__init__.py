"""From files to labelled arrays, for inputs, truth and predictions alike.

Whatever is wrong with a file raises `DataError`. A caller that reads a submission blames that.
"""
