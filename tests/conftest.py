from hypothesis import HealthCheck, settings

from delta_ocs.compiled import always_compile

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, suppress_health_check=HealthCheck)
settings.load_profile("seeded")

# Tests' jobs are small, and would leave the machine code untried. The commands that they start choose for themselves.
always_compile()
