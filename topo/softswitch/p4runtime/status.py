"""Refusals, and their status codes."""

from collections.abc import Sequence

from finsy.proto import p4r, rpc_status
from grpc import StatusCode


class Refusal(Exception):
    """A request, or one update of a batch, fails with this code."""

    def __init__(self, code: StatusCode, message: str) -> None:
        super().__init__(message)
        self.code = code


def invalid(message: str) -> Refusal:
    return Refusal(StatusCode.INVALID_ARGUMENT, message)


def unimplemented(message: str) -> Refusal:
    return Refusal(StatusCode.UNIMPLEMENTED, message)


def not_found(message: str) -> Refusal:
    return Refusal(StatusCode.NOT_FOUND, message)


def failed(message: str) -> Refusal:
    """Whatever BMv2 rejects below its P4Runtime layer comes out as UNKNOWN."""
    return Refusal(StatusCode.UNKNOWN, message)


def check_existence(kind: int, exists: bool, what: str) -> None:
    if kind == p4r.Update.INSERT:
        if exists:
            raise Refusal(StatusCode.ALREADY_EXISTS, f"{what} exists already")
    elif not exists:
        raise not_found(f"{what} does not exist")


def batch_status(outcomes: Sequence[Refusal | None]) -> bytes:
    """The details of a failed Write: one p4.v1.Error for each update, in order."""
    status = rpc_status.Status(code=StatusCode.UNKNOWN.value[0])
    for outcome in outcomes:
        error = p4r.Error()
        if outcome is not None:
            error.canonical_code, error.message = outcome.code.value[0], str(outcome)
        status.details.add().Pack(error)
    return status.SerializeToString()
