"""The policies, one in each file or folder. `loading/` makes them from names and from users' code."""

from toof_task.policies.loading import old_pickles
from toof_task.policies.loading.building import make_policy

__all__ = ["make_policy"]  # Pickles of earlier releases look for it here.

old_pickles.install()
