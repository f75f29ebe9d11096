"""The errors a user is meant to read. Anything else that is raised is a bug."""


class VitalfedError(Exception):
    """An error whose message is complete without a traceback."""

    exit_code = 1


class InputError(VitalfedError):
    """A file, an option or a setting is wrong. The message names it, the cause and the mend."""

    exit_code = 2


class RunError(VitalfedError):
    """A run could not be completed."""


class RefusalError(RunError):
    """A site will not do what was asked.

    This is the only error whose text is sent to the coordinator, so the text must hold no path,
    subject id or value from the site's data.
    """

    code = 0


class BudgetError(RefusalError):
    """A site cannot pay for a release from its privacy budget. The run goes on without that release."""

    code = 4001


class ApprovalError(RefusalError):
    """A site will answer once someone there has allowed the run. The coordinator waits, and asks again."""

    code = 4002
    opening = "it waits for approval"


class PayloadError(RunError):
    """A message does not hold what its type promises. The text quotes none of the message's values."""


class DisagreementError(InputError, RunError):
    """The sites' data cannot mean the same. The message names the sites, the column and the mend."""
