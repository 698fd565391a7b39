"""The journal: how its entries are applied, stored, resumed after a restart, and sent to the monitor."""
