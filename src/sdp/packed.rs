//! A description that is kept only to be sent again.

use crate::base::{Emit, Packer};

/// The lines that most MCPTT descriptions have, each with the line end before it.
static LINES: Packer = Packer::new(&[
    "v=0\r\no=- ",
    "\r\ns=-\r\nc=IN IP4 ",
    "\r\ns=-\r\nc=IN IP6 ",
    "\r\nt=0 0\r\nm=audio ",
    "\r\ni=speech\r\na=rtpmap:",
    "\r\nm=application ",
    "\r\na=rtpmap:",
    "\r\na=fmtp:",
    "\r\na=ptime:20",
    "\r\na=maxptime:",
    "\r\na=sendrecv",
    "\r\na=crypto:",
    "\r\n",
    " IN IP4 ",
    " IN IP6 ",
    " RTP/AVP ",
    " RTP/SAVP ",
    " AMR-WB/16000",
    " udp MCPTT\r\na=fmtp:MCPTT mc_queueing",
    " udp MCPTT",
    " mode-change-capability=",
    " telephone-event/",
    " AES_CM_128_HMAC_SHA1_80 inline:",
    ";mc_priority=",
    ";mc_implicit_request",
    ";mc_granted",
    ";max-red=",
]);

#[derive(Default)]
pub struct PackedSdp(Box<[u8]>);

impl PackedSdp {
    pub fn new(sdp: &[u8]) -> PackedSdp {
        PackedSdp(LINES.pack(sdp)[..].into())
    }
}

impl Emit for PackedSdp {
    fn emit(&self, out: &mut Vec<u8>) {
        LINES.unpacked(&self.0).emit(out);
    }
}
