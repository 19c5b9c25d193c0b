"""The review of a finished run: its summary and its warnings.

It reads only the case and the recorded histories, so a resumed run is reviewed as an unbroken one.
"""
