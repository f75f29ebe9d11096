"""Why the coordinator was not reached. gRPC does not say, so the way there is tried step by step."""

from datetime import UTC, datetime
from ipaddress import ip_address

from cryptography import x509
from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm

from ...protocol.link.route import ObstacleError, Route, issuer_of

_SECONDS = 10.0
# This fault mends itself once a machine that has just booted learns the time.
_EARLY = "it is valid only from"
_FEDERATION = '"CN=vitalfed federation '


def diagnose(route: Route, name: str, authority: str, *, seconds: float = _SECONDS) -> ObstacleError | None:
    """The first obstacle, or None if the coordinator that `authority` certified as `name` answers."""
    try:
        shown = route.certificate(name, seconds)
    except ObstacleError as obstacle:
        # To a site, the server is the coordinator.
        text = str(obstacle).replace("Nothing answers", "No coordinator answers")
        return ObstacleError(text.replace("The server", "The coordinator"), lasting=obstacle.lasting)
    if fault := _fault_of(shown, name, x509.load_pem_x509_certificate(authority.encode())):
        text = f"The certificate check of {route.address} failed: {fault}"
        return ObstacleError(text, lasting=not fault.startswith(_EARLY))
    return None


def _fault_of(shown: x509.Certificate, name: str, authority: x509.Certificate) -> str | None:
    try:
        shown.verify_directly_issued_by(authority)
    except (ValueError, TypeError, InvalidSignature, UnsupportedAlgorithm):
        issuer = issuer_of(shown)
        if issuer.startswith(_FEDERATION) and issuer != issuer_of(authority):
            return (
                "the coordinator there belongs to another federation than this kit. Check the address, or "
                "ask that coordinator for a kit."
            )
        return (
            f"its certificate was issued by {issuer}, not by the federation. That is TLS inspection, or "
            "another server at this address. No data was sent to it. Ask IT to exempt the address from "
            "inspection, and to have any load balancer pass TCP through."
        )
    now = datetime.now(UTC)
    clock = f"this machine's clock says {now:%Y-%m-%d}"
    if now < (start := max(shown.not_valid_before_utc, authority.not_valid_before_utc)):
        return (
            f"{_EARLY} {start:%Y-%m-%d}, and {clock}. That clock is behind, or the "
            "coordinator's was ahead. Set it: sudo timedatectl set-ntp true."
        )
    if now > authority.not_valid_after_utc:
        end = authority.not_valid_after_utc
        return f"the federation expired on {end:%Y-%m-%d}. If {clock} rightly, ask for a new one's kit."
    if now > shown.not_valid_after_utc:
        return (
            f"the coordinator's certificate expired on {shown.not_valid_after_utc:%Y-%m-%d}. If {clock} "
            "rightly, have the coordinator run `vitalfed renew DIR` and start again."
        )
    try:
        names = shown.extensions.get_extension_for_class(x509.SubjectAlternativeName).value
    except x509.ExtensionNotFound:
        return "it shows a site's certificate, not the coordinator's. Tell the coordinator."
    hosts = [str(own.value).lower() for own in names]
    if _canonical(name) not in hosts:
        return f"it is certified as {', '.join(hosts)}, and this kit expects {name}. Ask for a new kit."
    return None


def _canonical(name: str) -> str:
    try:
        return str(ip_address(name))
    except ValueError:
        return name.lower().rstrip(".")
