"""Who is in a job: one state machine without I/O. docs/explanation/membership.md states what it guarantees.

Its driver reports connections, messages and the time, and sends what it leaves in its outbox. Whatever must wait is an
`Operation`, which the driver advances after each such report. So sockets and a simulation run the same code.
"""
