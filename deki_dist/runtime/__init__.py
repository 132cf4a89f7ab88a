"""Running a calibration: coordinator, scheduler, pools and workers."""
