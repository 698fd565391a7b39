"""The monitor's HTTP side: routes, who may call them, and the page."""
