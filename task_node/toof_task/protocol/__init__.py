"""How the task node learns of nodes, sends and repeats offers, and keeps time. `core.py` joins the parts."""
