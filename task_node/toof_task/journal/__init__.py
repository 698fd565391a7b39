"""The journal: its entries applied, stored, resumed and shipped."""
