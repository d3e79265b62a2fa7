"""Users' functions, torch modules and agents, as laws that a run can trust."""
