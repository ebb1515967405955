//! rtpengine in user space, with one stream published and a subscription to it for each listener.

use std::net::{SocketAddr, UdpSocket};
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use crate::{sys, testbed};

pub struct Rtpengine {
    pub process: Child,
    /// Where the talker sends.
    pub speech: SocketAddr,
    control: UdpSocket,
}

/// rtpengine takes only codecs that it was built with. It does not look inside the packets, so any such name will do.
fn sdp(speech: SocketAddr, direction: &str) -> String {
    let (ip, port) = (speech.ip(), speech.port());
    format!(
        "v=0\r\no=- 1 1 IN IP4 {ip}\r\ns=-\r\nc=IN IP4 {ip}\r\nt=0 0\r\n\
         m=audio {port} RTP/AVP 97\r\na=rtpmap:97 PCMU/8000\r\na={direction}\r\n"
    )
}

impl Rtpengine {
    /// `None` if it is not installed.
    pub fn start(talker: SocketAddr, listeners: &[SocketAddr]) -> Option<Rtpengine> {
        let (control, address) = (testbed::socket(), testbed::addr(&testbed::socket()));
        let mut command = Command::new("rtpengine");
        command.args(["--config-file=none", "--foreground", "--table=-1", "--interface=127.0.0.1", "--num-threads=1"]);
        command.args(["--log-stderr", "--log-level=3", "--port-min=21000", "--port-max=21999"]);
        command.arg(format!("--listen-ng={address}")).stdout(Stdio::null());
        // The process inherits the CPU affinity of the thread that starts it.
        let start = move || {
            sys::pin_as_server();
            command.spawn().ok()
        };
        let process = std::thread::spawn(start).join().unwrap()?;
        control.connect(address).unwrap();
        control.set_read_timeout(Some(Duration::from_millis(100))).unwrap();
        let mut peer = Rtpengine { process, speech: address, control };
        let answer = peer.ask("publish", "talker", &[("from-tag", "talker"), ("sdp", &sdp(talker, "sendonly"))]);
        peer.speech.set_port(answer.split_once("m=audio ").unwrap().1.split(' ').next().unwrap().parse().unwrap());
        for &listener in listeners {
            let tag = listener.port().to_string();
            peer.ask("subscribe request", &tag, &[("from-tag", "talker"), ("to-tag", &tag)]);
            peer.ask("subscribe answer", &tag, &[("sdp", &sdp(listener, "recvonly")), ("to-tag", &tag)]);
        }
        Some(peer)
    }

    /// Sends a command of the ng protocol: a cookie that identifies retransmissions, and a dictionary in bencode.
    fn ask(&self, command: &str, party: &str, fields: &[(&str, &str)]) -> String {
        let cookie = format!("{command}-{party}").replace(' ', "-");
        let texts = [("call-id", "bench"), ("command", command)].into_iter().chain(fields.iter().copied());
        let entries: String = texts.map(|(key, value)| format!("{}:{key}{}:{value}", key.len(), value.len())).collect();
        let mut buffer = [0; 4096];
        for _ in 0..300 {
            let sent = self.control.send(format!("{cookie} d{entries}e").as_bytes());
            match sent.and_then(|_| self.control.recv(&mut buffer)) {
                Ok(length) if buffer.starts_with(cookie.as_bytes()) => {
                    let answer = String::from_utf8_lossy(&buffer[..length]).into_owned();
                    assert!(answer.contains("6:result2:ok"), "{answer}");
                    return answer;
                }
                _ => std::thread::sleep(Duration::from_millis(100)),
            }
        }
        panic!("rtpengine does not answer");
    }
}

impl Drop for Rtpengine {
    fn drop(&mut self) {
        let _ = self.process.kill().and_then(|()| self.process.wait());
    }
}
