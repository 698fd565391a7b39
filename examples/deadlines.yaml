# Every helper judges by the function in feedback.py.
extends: deadline
feedback: feedback.py:judge
