"""A reader that kills its worker. Each new worker imports this module, so it imports little."""

import os
import signal
from pathlib import Path

from gpytorch_sde.catalogue.tasks import Found


class FatalReader:
    """Ends its process at the item "always", and at a path the first time that it meets it."""

    def read(self, content):
        if content == "always" or (isinstance(content, Path) and not content.exists()):
            if content != "always":
                content.touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return [Found("was read")]
