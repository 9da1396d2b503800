"""Where results are logged."""

from dataclasses import dataclass
from pathlib import Path
from urllib.parse import urlsplit

from offo_framework.assembly.settings import without_password

SQLITE = "sqlite:///"
#: Where ``mlflow ui`` listens unless it is told otherwise.
LOCAL_UI = "http://127.0.0.1:5000"
#: MLflow 3.18 ignores an experiment's kind, and without this shows its pages for language models.
_VIEW = "workflowType=machine_learning"


@dataclass(frozen=True)
class Destination:
    uri: str
    experiment: str

    @property
    def database(self) -> Path | None:
        """The file of an embedded database."""
        embedded = self.uri.startswith(SQLITE)
        return Path(self.uri.removeprefix(SQLITE).partition("?")[0]) if embedded else None

    @property
    def served(self) -> bool:
        return self.uri.startswith("http")

    def link(self, page: str) -> str:
        """The address of a page of MLflow's UI, without a user's name or password."""
        parts = urlsplit(self.uri if self.served else LOCAL_UI)
        host = parts.netloc.rpartition("@")[2]
        page += "&" if "?" in page else "?"
        return f"{parts.scheme}://{host}{parts.path.rstrip('/')}/#/{page}{_VIEW}"

    def __str__(self) -> str:
        return without_password(self.uri)
