# Nine helpers with real queues and background load, and 50 tasks a second until stopped.
# Its values are the defaults of every scenario; docs/reference/scenarios.md lists them.
helpers: 9
