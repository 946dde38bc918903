"""Why a released model has no plan, and what would give it one. It reads released values only."""
