"""The model of one node. `server.py` joins the parts. No part depends on messages or on a clock."""
