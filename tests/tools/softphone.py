"""A baresip softphone on loopback, driven through its control socket. It needs no sound card."""

import contextlib
import json
import math
import socket
import struct
import time
import wave

from rigs.harness import LOOPBACK, Child, free_port

TIMEOUT = 30
RATE = 8000
MODULES = "/usr/lib/baresip/modules"


def tone(path, hertz, seconds=60):
    """Writes a WAV file of one tone, or of silence if `hertz` is 0."""
    second = struct.pack(f"<{RATE}h", *(round(8000 * math.sin(math.tau * hertz * n / RATE)) for n in range(RATE)))
    return _write_wav(path, second * seconds)


def _write_wav(path, frames):
    with wave.open(str(path), "wb") as file:
        file.setparams((1, 2, RATE, 0, "NONE", ""))
        file.writeframes(frames)
    return path


def seconds_of_tone(samples, hertz):
    """The seconds for which a tone of this frequency holds most of the samples' energy."""
    block, found = RATE // 50, 0
    for start in range(0, len(samples) - block + 1, block):
        part = samples[start : start + block]
        turns = (math.tau * hertz * n / RATE for n in range(block))
        level = abs(
            sum(sample * complex(math.cos(turn), math.sin(turn)) for sample, turn in zip(part, turns, strict=True))
        )
        energy = sum(sample * sample for sample in part)
        found += energy > block * 100**2 and 2 * level**2 / block > 0.7 * energy
    return found * block / RATE


class Softphone:
    """Registers `user@domain` through the server at `port`, and speaks G.711.

    `plays` is a mono 16-bit WAV file at 8 kHz, sent from the start of each call. `ca` is needed for TLS.
    """

    def __init__(self, baresip, folder, user, domain, password, port, transport="udp", plays=None, ca=None):
        self.folder = folder / user
        self.folder.mkdir()
        self.domain, self.events, self.unread = domain, [], b""
        control, media = free_port(), free_port(8)
        settings = [
            # Left alone, baresip takes the machine's outside address and the system's name servers.
            f"net_interface {LOOPBACK}",
            f"dns_server {LOOPBACK}:{free_port()}",
            # TLS takes the next port.
            f"sip_listen {LOOPBACK}:{free_port(2)}",
            f"rtp_ports {media}-{media + 7}",
            f"ctrl_tcp_listen {LOOPBACK}:{control}",
            f"audio_source aufile,{self._padded(plays)}",
            "audio_player aubridge,speaker",
            "audio_alert aubridge,bell",
            f"audio_path {self.folder}",
            f"snd_path {self.folder}",
            *([f"sip_cafile {ca}"] if ca else []),
            f"module_path {MODULES}",
            *(f"module {name}.so" for name in ("g711", "aufile", "aubridge", "sndfile")),
            *(f"module_app {name}.so" for name in ("account", "menu", "ctrl_tcp")),
        ]
        (self.folder / "config").write_text("\n".join(settings) + "\n")
        (self.folder / "accounts").write_text(
            f"<sip:{user}@{domain};transport={transport}>;auth_pass={password};regint=600"
            f';outbound="sip:{LOOPBACK}:{port};transport={transport}"\n'
        )
        self.child = Child([baresip, "-4", "-s", "-f", self.folder, "-t", "300"], self.folder / "baresip.log")
        self.control = None
        try:
            self.control = self.wait_until(lambda: self._connect(control), "its control socket")
        except BaseException:
            self.close()
            raise

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.close()

    def close(self):
        if self.control:
            self.control.close()
        self.child.stop()

    def _padded(self, source):
        """Copies a WAV file and appends silence, since baresip hangs up at the end of its file."""
        frames = b""
        if source:
            with wave.open(str(source)) as file:
                assert file.getparams()[:3] == (1, 2, RATE), f"{source} is not mono, 16-bit and 8 kHz"
                frames = file.readframes(file.getnframes())
        return _write_wav(self.folder / f"source-{time.monotonic_ns()}.wav", frames + bytes(2 * RATE * 120))

    @staticmethod
    def _connect(port):
        with contextlib.suppress(ConnectionRefusedError):
            return socket.create_connection((LOOPBACK, port), TIMEOUT)

    def wait_until(self, condition, what):
        deadline = time.monotonic() + TIMEOUT
        while not (result := condition()):
            alive = self.child.process.poll() is None
            assert alive and time.monotonic() < deadline, f"baresip waited for {what}:\n{self.child.output()}"
            time.sleep(0.02)
        return result

    def _read(self):
        """Reads the next message from the control socket, which is JSON in a netstring."""
        while True:
            length, colon, rest = self.unread.partition(b":")
            if colon and len(rest) > int(length):
                self.unread = rest[int(length) + 1 :]
                return json.loads(rest[: int(length)], strict=False)
            try:
                more = self.control.recv(65536)
            except TimeoutError:
                more = b""
            assert more, f"baresip said no more after {self.events}:\n{self.child.output()}"
            self.unread += more

    def command(self, name, parameters=""):
        text = json.dumps({"command": name, "params": parameters}).encode()
        self.control.sendall(b"%d:%s," % (len(text), text))
        while not (message := self._read()).get("response"):
            self.events.append(message)
        assert message["ok"], message
        return message["data"]

    def expect(self, kind):
        """Takes the first event of a kind, such as CALL_INCOMING, CALL_ESTABLISHED or CALL_CLOSED."""
        while not (found := [event for event in self.events if event.get("type") == kind]):
            self.events.append(self._read())
        self.events.remove(found[0])
        return found[0]

    def wait_until_registered(self):
        # The event may have come before the control socket was open.
        self.wait_until(lambda: "OK" in self.command("reginfo"), "its registration")

    def dial(self, user):
        self.command("dial", f"sip:{user}@{self.domain}")

    def answer(self):
        incoming = self.expect("CALL_INCOMING")
        self.command("accept")
        self.expect("CALL_ESTABLISHED")
        return incoming

    def hang_up(self):
        self.command("hangup")

    def play(self, source):
        """Sends a WAV file from now on, in the call under way."""
        self.command("ausrc", f"aufile,{self._padded(source)}")

    def send_dtmf(self, digits):
        """Sends digits as RFC 4733 events. The other side sees CALL_DTMF_START for each."""
        self.command("sndcode", digits)

    def recording(self):
        """The WAV file of what was heard in the latest call. Its header is right once the call has ended."""
        return max(self.folder.glob("dump-*-dec.wav"), default=None)

    def heard(self):
        """The samples of that recording so far."""
        frames = path.read_bytes().partition(b"data")[2][4:] if (path := self.recording()) else b""
        return struct.unpack_from(f"<{len(frames) // 2}h", frames)

    def wait_until_heard(self, hertz, seconds=0.3):
        self.wait_until(lambda: seconds_of_tone(self.heard(), hertz) >= seconds, f"a tone of {hertz} Hz")
