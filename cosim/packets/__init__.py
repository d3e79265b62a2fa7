"""What carries packets on either link: their records, their timetable and their content."""
