"""Writes datagrams into a capture, and has tshark read captures."""

import struct
import subprocess

RTCP_PORT = 50001
RAW_IP = 101
LOOPBACK = bytes([127, 0, 0, 1])


def write_capture(path, datagrams):
    """Writes a pcap file in which each datagram is a UDP packet to RTCP_PORT, with no checksums."""
    with path.open("wb") as capture:
        capture.write(struct.pack("<IHHiIII", 0xA1B2C3D4, 2, 4, 0, 0, 65535, RAW_IP))
        for second, payload in enumerate(datagrams):
            udp = struct.pack("!HHHH", RTCP_PORT, RTCP_PORT, 8 + len(payload), 0) + payload
            packet = struct.pack("!BBHIBBH4s4s", 0x45, 0, 20 + len(udp), 0, 64, 17, 0, LOOPBACK, LOOPBACK) + udp
            capture.write(struct.pack("<IIII", second, 0, len(packet), len(packet)) + packet)


def decode(path, fields, *options):
    """Returns a dictionary of each packet's non-empty fields. `fields` maps its keys to tshark's field names."""
    command = ["tshark", "-n", "-r", path, *options, "-T", "fields"]
    command += [word for field in fields.values() for word in ("-e", field)]
    lines = subprocess.run(command, capture_output=True, text=True, check=True, timeout=120).stdout.splitlines()
    return [{name: value for name, value in zip(fields, line.split("\t"), strict=True) if value} for line in lines]
