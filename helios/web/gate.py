"""The ASGI layer that every request of every role passes first."""

from starlette.types import ASGIApp, Receive, Scope, Send

from helios.errors import HeliosError
from helios.web.access import Tokens, check_same_site, required_level
from helios.web.problems import problem_for

Fields = dict[bytes, bytes]


class Gate:
    """Leaves the request's headers in `scope["fields"]`, so that the sample routes need not walk them again."""

    def __init__(self, app: ASGIApp, tokens: Tokens, loopback_only: bool) -> None:
        self._app, self._loopback_only = app, loopback_only
        self._tokens = tokens if tokens else None  # so that no request pays for `Tokens.__bool__`

    def refusal(self, method: str, path: str, fields: Fields) -> HeliosError | None:
        try:
            if self._tokens is not None:
                self._tokens.check(fields.get(b"authorization", b""), required_level(method, path))
            else:
                check_same_site(fields.get(b"host", b""), fields.get(b"origin"), self._loopback_only)
        except HeliosError as error:
            return error
        return None

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        scope["fields"] = fields = dict(scope["headers"])
        refusal = self.refusal(scope["method"], scope["path"], fields)
        app = self._app if refusal is None else problem_for(refusal)
        await app(scope, receive, send)
