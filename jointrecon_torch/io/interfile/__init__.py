"""Interfile, the text headers of STIR and Siemens."""
