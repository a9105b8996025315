from microfuge.cache.server.core_budget import CoreBudget

class LoopWatch:
    budget: CoreBudget
    behind_seconds: float
    def close(self) -> None: ...
    def lost_seconds(self, now: float) -> float: ...
