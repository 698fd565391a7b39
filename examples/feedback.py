"""A helper's own idea of happiness. Return True, False, or the chance of a happy bit."""


def judge(task):
    if task["expected_s"] > task["deadline_s"]:
        return False
    return 0.9 if task["size_kb"] < 10 else 0.5
