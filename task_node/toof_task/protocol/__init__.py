"""How the task node tracks nodes, sends and repeats offers, and keeps time. `core.py` joins the parts."""
