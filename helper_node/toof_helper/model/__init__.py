"""What is simulated of a node. `server.py` joins the parts, and none of them knows a message or a clock."""
