# Helpers that compress whatever is submitted, with no generated tasks. compress.py is the handler and the client.
helpers: 3
rate: 0
handler: compress.py:run
defaults: {load: 0}
features: {size_kb: [0, 1000]}
