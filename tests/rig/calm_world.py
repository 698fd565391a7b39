"""The nodes of `fault_sim` on its fake clock, with a network that has no faults."""

import fault_sim


class CalmWorld(fault_sim.World):
    def __init__(self, **settings):
        plain = {"policy": "round-robin", "backlog": 1000, "max_offers": 8, "nodes": {}, "workload": {}}
        plain |= {"uplink": None, "warmup_s": 0, "devices": None, "range_m": None, "feedback": "logit"}
        super().__init__(0, **plain | settings)
        self.loss = self.repeats = self.delay_s = 0

    def plan_faults(self, *_):
        pass

    def plan_request(self, *_):
        pass

    def plan_payloads(self, *_):
        pass

    def summary(self):
        self.run_until(lambda: self.journal.last and self.nodes[fault_sim.TASK].task.is_finished(self.now), "end")
        return self.nodes[fault_sim.MONITOR].recorder.summary()
