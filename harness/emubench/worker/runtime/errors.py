"""Faults that an adapter explains itself. They reach the user without a traceback."""


class PackageFault(Exception):
    """The submission is at fault: exit status 1, and a failed result."""


class EnvironmentFault(Exception):
    """This machine is at fault, as with a missing extra or GPU: exit status 2, and no result."""


class OutputFault(PackageFault):
    """What the model returned is no prediction."""
