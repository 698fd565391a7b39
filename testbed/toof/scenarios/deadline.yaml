# Helpers that do not follow the logit model: each is happy if it expects to finish within a deadline of its own.
feedback: deadline
rate: 100
uplink: free  # The paper's model. At this rate, one radio would often be the bottleneck.
