"""Group documents and a configuration for a server under test."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from pathlib import Path

from rigs.harness import LOOPBACK

DOMAIN = "mcptt.example.org"
EXPIRY = "timeout-for-acknowledgement-of-required-members"


def uri(name: str) -> str:
    return f"sip:{name}@{DOMAIN}"


def address(host: str, port: int) -> str:
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


def write_group(
    folder: Path,
    name: str,
    members: Sequence[str],
    *,
    required: Collection[str] = (),
    minimum: int = 1,
    tng1: float = 60,
    on_expiry: str = "abandon",
    encoding: str = "AMR-WB",
    priorities: Mapping[str, int] | None = None,
    emergency_calls: bool = True,
) -> None:
    """Writes a TS 24.481 document into the folder that `configuration` names."""
    entries = "".join(
        f'<entry uri="{uri(member)}">{"<gi:on-network-required/>" if member in required else ""}'
        f"<gi:user-priority>{(priorities or {}).get(member, 1)}</gi:user-priority></entry>"
        for member in members
    )
    (folder / "groups").mkdir(exist_ok=True)
    (folder / "groups" / f"{name}.xml").write_text(f"""\
<group xmlns="urn:oma:xml:poc:list-service" xmlns:cp="urn:ietf:params:xml:ns:common-policy"
       xmlns:gi="urn:3gpp:ns:mcpttGroupInfo:1.0">
  <list-service uri="{uri(name)}">
    <list>{entries}</list>
    <gi:on-network-invite-members>true</gi:on-network-invite-members>
    <cp:ruleset><cp:rule id="members">
      <cp:conditions><is-list-member/></cp:conditions>
      <cp:actions>
        <allow-initiate-conference>true</allow-initiate-conference>
        <join-handling>true</join-handling>
        <gi:allow-MCPTT-emergency-call>{str(emergency_calls).lower()}</gi:allow-MCPTT-emergency-call>
        <gi:on-network-allow-conference-state>true</gi:on-network-allow-conference-state>
      </cp:actions>
    </cp:rule></cp:ruleset>
    <gi:preferred-voice-encodings><gi:encoding name="{encoding}"/></gi:preferred-voice-encodings>
    <gi:on-network-minimum-number-to-start>{minimum}</gi:on-network-minimum-number-to-start>
    <gi:on-network-{EXPIRY}>PT{tng1}S</gi:on-network-{EXPIRY}>
    <gi:on-network-action-upon-expiration-of-{EXPIRY}>{on_expiry}</gi:on-network-action-upon-expiration-of-{EXPIRY}>
  </list-service>
</group>
""")


def configuration(
    port: int,
    routes: Mapping[str, int],
    *,
    shards: int,
    host: str = LOOPBACK,
    transport: str = "udp",
    sip: str = "",
    mcptt: str = "",
    floor: str = "",
) -> str:
    """`routes` maps a prefix of user names to a next hop's port. `sip`, `mcptt` and `floor` extend those sections."""
    return f"""\
[sip]
listen = ["{transport}:{address(host, port)}"]
shards = {shards}
{sip}

[mcptt]
domain = "{DOMAIN}"
groups = "groups"
affiliation = "all-members"
emergency_priority = "mcpttp.15"
normal_priority = "mcpttp.0"
{mcptt}

[media]
address = "{host}"
ports = "any"

[floor]
{floor}
""" + "".join(
        f"""
[[route]]
domain = "{DOMAIN}"
prefix = "{prefix}"
next_hop = "{transport}:{address(host, hop)}"
psi = "{uri("terminating")}"
"""
        for prefix, hop in routes.items()
    )
