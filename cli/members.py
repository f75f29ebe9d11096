"""Commands that decide who belongs to a federation."""

import shlex
from pathlib import Path
from typing import Annotated

import typer

from .options import Folder, ProxyOption, Server

SiteName = Annotated[str, typer.Argument(help="The site's name, as reports show it.")]


def init(
    folder: Folder,
    host: Annotated[
        str,
        typer.Option(metavar="NAME[:PORT]", help="The name or address at which sites reach this machine."),
    ],
) -> None:
    """Make a federation: a certificate authority and the coordinator's identity."""
    from ..protocol.link.framing import join_address
    from ..server.federation.enrolment import Federation

    federation = Federation.create(folder, host)
    typer.echo(f"Made a federation for {join_address(federation.host, federation.port)} in {folder}.")
    typer.echo(f"Keep that folder secret. Next: {_inviting(folder)}")
    if federation.host in ("0.0.0.0", "::") or not federation.port:
        typer.echo(
            f"Warning: no other machine can dial {host}. --host is the address that sites dial, and every "
            "kit holds it. Make the federation again with this machine's name.",
            err=True,
        )


def _inviting(folder: Path) -> str:
    return f"vitalfed invite {shlex.quote(str(folder))} SITE --out SITE.kit"


def invite(
    folder: Folder,
    site: SiteName,
    out: Annotated[Path, typer.Option(metavar="KIT", help="The file to hand to the site.")],
    days: Annotated[float, typer.Option(metavar="N", help="How many days the invitation lasts.")] = 14,
) -> None:
    """Write the one file that a site needs to join."""
    from ..server.federation.enrolment import Federation

    federation = Federation(folder)
    kit = federation.invite(site, out, days=days)
    typer.echo(
        f"Wrote the kit of {kit.site} to {out}. Whoever uses it first becomes that site: hand it over as a "
        f"password. It can be used until {kit.expires:%Y-%m-%d %H:%M} UTC."
    )
    typer.echo(f"At the site: vitalfed agent {shlex.quote(out.name)} --data PATH")
    if federation.is_enrolled(kit.site):
        typer.echo(f"{kit.site} is already enrolled. Its present kit ends when this one is used.", err=True)


def revoke(folder: Folder, site: SiteName) -> None:
    """Shut a site out, at once if it is connected."""
    from ..server.federation.enrolment import Federation

    Federation(folder).revoke(site)
    typer.echo(f"{site} is revoked. Only a new invitation lets it in again.")


def sites(folder: Folder) -> None:
    """List a federation's sites, and when their kits expire."""
    from ..server.federation.enrolment import Federation

    federation = Federation(folder)
    if not (standing := federation.standing()):
        typer.echo(f"No site has been invited yet. Next: {_inviting(folder)}", err=True)
    for site, own in standing.items():
        valid = f"{'invited' if own.invitation else 'enrolled'}, until {own.expires:%Y-%m-%d}"
        typer.echo(f"{site}: {own.fault() or valid}")
    for warning in federation.warnings():
        typer.echo(warning, err=True)


def renew(
    target: Annotated[
        Path, typer.Argument(metavar="DIR|KIT", help="A federation's folder, or a site's kit.")
    ],
    server: Server = None,
    proxy: ProxyOption = None,
) -> None:
    """Renew the coordinator's certificate, or give a site a new key and certificate."""
    import grpc

    from ..clients.agent.dialling import Dialler
    from ..protocol.link.kit import Kit
    from ..server.federation.enrolment import Federation

    if target.is_dir():
        if server:
            typer.echo("--server has no effect on a federation's folder; it is for a kit.", err=True)
        typer.echo(f"The coordinator is certified until {Federation(target).renew():%Y-%m-%d}.")
        return
    dialler = Dialler(Kit.load(target), server, proxy=proxy)
    try:
        dialler.certify()
    except grpc.RpcError as error:
        raise dialler.explain(error) from error
    typer.echo(f"{target} has a new key, certified until {dialler.kit.expires:%Y-%m-%d}.")


def pin(kit: Annotated[Path, typer.Argument(metavar="KIT", help="This site's kit.")]) -> None:
    """Print this site's pin, which other sites put in their policy's peers."""
    from ..protocol.link import pins
    from ..protocol.link.kit import Kit

    site = Kit.load(kit).site
    if (key := pins.read_key(kit)) is None:
        key = pins.make_key(kit)
        typer.echo(
            f"Made this site's pin. Its key is {pins.key_file(kit)}: keep that secret, and beside the kit "
            "that the agent uses. Give the pin to the other sites directly, not through the coordinator.",
            err=True,
        )
    typer.echo(pins.pin_of(site, pins.public_bytes(key)))
