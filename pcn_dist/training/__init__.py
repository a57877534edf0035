"""Running a job: setting up, the loop, recording, and stopping."""
