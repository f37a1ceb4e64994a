"""Show a benchmark's own code on the page that explains it."""

import inspect
from typing import Any

from IPython.display import Markdown


def listing(*definitions: Any) -> Any:
    """The source of these functions or classes, as a notebook's output."""
    code = "\n\n".join(inspect.getsource(definition) for definition in definitions)
    return Markdown(f"```python\n{code}```")  # type: ignore[no-untyped-call]
