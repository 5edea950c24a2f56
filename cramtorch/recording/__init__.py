"""Recording a bandit as it runs."""
