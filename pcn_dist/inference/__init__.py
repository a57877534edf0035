"""What inference needs in any model: its settings, its solvers and the statistics that it leaves."""
