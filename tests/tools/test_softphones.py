"""Two baresip softphones register with passwords, and call each other through the proxy."""

import contextlib

import pytest
from certificates import Authority
from softphone import Softphone, tone

from rigs.harness import LOOPBACK, free_port, muster, shard_counters

DOMAIN = "phones.example"
PASSWORDS = {"alice": "wonder", "bob": "builder"}


@contextlib.contextmanager
def exchange(tool, folder, trusted="[]"):
    """Yields the server, and a function that starts a softphone."""
    baresip, authority = tool("baresip"), Authority(tool("openssl"), folder, "authority")
    plain, secure = free_port(), free_port()
    config = f"""
        [sip]
        listen = ["udp:{LOOPBACK}:{plain}", "tcp:{LOOPBACK}:{plain}", "tls:{LOOPBACK}:{secure}"]
        shards = 2
        trusted = {trusted}
        [dns]
        servers = ["{LOOPBACK}:{free_port()}"]
        [tls]
        {authority.issue("server").toml()}
        [registrar]
        domain = "{DOMAIN}"
    """ + "".join(f'[[user]]\nname = "{name}"\npassword = "{password}"\n' for name, password in PASSWORDS.items())
    with muster(folder, config) as server, contextlib.ExitStack() as phones:

        def start(user, transport, password=None, plays=None):
            port = secure if transport == "tls" else plain
            password = password or PASSWORDS[user]
            phone = Softphone(baresip, folder, user, DOMAIN, password, port, transport, plays, authority.certificate)
            return phones.enter_context(phone)

        yield server, start


@pytest.mark.parametrize("trusted", ['["127.0.0.0/8"]', "[]"], ids=["trusted", "untrusted"])
@pytest.mark.parametrize("transports", ["udp-udp", "tls-tls", "tcp-udp"])
def test_softphones_register_and_talk(tool, tmp_path, transports, trusted):
    first, second = transports.split("-")
    with exchange(tool, tmp_path, trusted) as (server, start):
        alice = start("alice", first, plays=tone(tmp_path / "low.wav", 400))
        bob = start("bob", second)
        alice.wait_until_registered()
        bob.wait_until_registered()

        alice.dial("bob")
        assert f"alice@{DOMAIN}" in bob.answer()["peeruri"]
        alice.expect("CALL_ESTABLISHED")
        bob.wait_until_heard(400)
        bob.play(tone(tmp_path / "high.wav", 1000))
        alice.wait_until_heard(1000)
        alice.send_dtmf("5")
        assert bob.expect("CALL_DTMF_START")["param"] == "5"
        bob.hang_up()
        alice.expect("CALL_CLOSED")

        bob.expect("CALL_CLOSED")
        bob.dial("alice")
        alice.answer()
        bob.expect("CALL_ESTABLISHED")
        bob.hang_up()
        alice.expect("CALL_CLOSED")
    assert "SIP/2.0 401" in alice.child.output()
    assert ("SIP/2.0 407" in alice.child.output()) == (trusted == "[]")
    assert f"Via: SIP/2.0/{first.upper()}" in alice.child.output()
    assert not any("authentication_failures" in shard for shard in shard_counters(server))


def test_a_wrong_password_does_not_register(tool, tmp_path):
    with exchange(tool, tmp_path) as (server, start):
        alice, bob = start("alice", "udp"), start("bob", "udp", password="guess")
        alice.wait_until_registered()
        bob.wait_until(lambda: "ERR" in bob.command("reginfo") and "Authorization:" in bob.child.output(), "refusal")
        alice.dial("bob")
        assert alice.expect("CALL_CLOSED")["param"].startswith("480")
    assert any("authentication_failures" in shard for shard in shard_counters(server))


def test_a_caller_can_give_up_while_it_rings(tool, tmp_path):
    with exchange(tool, tmp_path) as (_, start):
        alice, bob = start("alice", "tls"), start("bob", "udp")
        alice.wait_until_registered()
        bob.wait_until_registered()
        alice.dial("bob")
        alice.expect("CALL_RINGING")
        alice.hang_up()
        bob.expect("CALL_CLOSED")
    assert "CANCEL sip:" in bob.child.output()
