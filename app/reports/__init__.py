"""What people read: board and simulation reports, charts and exports."""
