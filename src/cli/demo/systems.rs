//! The demo's two servers, and the relay between them.

use std::net::{Ipv4Addr, SocketAddr, UdpSocket};

use super::driver::{OFFICER, RadioId, socket};
use crate::cli::Outcome;
use crate::config::Config;
use crate::config::SAMPLE;
use crate::server::Server;

/// An agency's server, with its lifeline.
#[derive(Clone, Copy, PartialEq)]
pub struct System {
    pub domain: &'static str,
    pub lifeline: usize,
}

pub const PRIMARY: System = System { domain: "mcptt.example.org", lifeline: 1 };
pub const PARTNER: System = System { domain: "police.example.org", lifeline: 2 };

pub struct Systems {
    primary: Server,
    partner: Server,
    /// A relay that each server has as its partner's address, so that their SIP can be drawn. Media goes direct.
    pub relay: UdpSocket,
}

/// `more` goes into the group's `<list-service>`.
fn group(id: &str, more: &str) -> String {
    format!(
        "<group xmlns='urn:oma:xml:poc:list-service' xmlns:gi='urn:3gpp:ns:mcpttGroupInfo:1.0'><list-service uri='{id}'>\
         {more}<gi:preferred-voice-encodings><gi:encoding name='PCMU'/></gi:preferred-voice-encodings>\
         </list-service></group>"
    )
}

impl Systems {
    /// `radios` has the SIP address of each.
    pub fn start(radios: &[(RadioId, SocketAddr)]) -> Outcome<Systems> {
        // A partner is known by its address, which the radios must not share.
        let relay = socket(Ipv4Addr::new(127, 0, 0, 2), 0)?;
        let (hop, patrol) = (relay.local_addr()?, format!("sip:patrol@{}", PARTNER.domain));
        let config = |system: System, other: System| {
            let (domain, other) = (system.domain, other.domain);
            let mut config = format!(
                "[sip]\nlisten = 'udp:127.0.0.1:0'\nshards = 2\npin = false\n[media]\nports = 'any'\n\
                 [floor]\nt7 = '1m'\nt20 = '1m'\n\
                 [mcptt]\ndomain = '{domain}'\naffiliation = 'all-members'\ntng2 = '1s'\n"
            );
            for (RadioId { name, .. }, sip) in radios.iter().filter(|(who, _)| who.system == system) {
                config += &format!("[[route]]\ndomain = '{domain}'\nprefix = '{name}'\nnext_hop = 'udp:{sip}'\n");
            }
            config
                + &format!(
                    "[[route]]\ndomain = '{other}'\nnext_hop = 'udp:{hop}'\ntrust = 'partner'\n\
                     controlling_psi = 'sip:controlling@{other}'\n"
                )
        };
        let rescue = SAMPLE[1].1.replace("PT2S", "PT1S");
        let hazmat = rescue.replace("sip:rescue", "sip:hazmat").replace(">proceed<", ">abandon<");
        let incident = format!(
            "<list><entry uri='sip:engine-1@{}'/></list><gi:on-network-temporary><gi:constituent-MCPTT-group-IDs>\
             <gi:constituent-MCPTT-group-ID>{patrol}</gi:constituent-MCPTT-group-ID>\
             </gi:constituent-MCPTT-group-IDs></gi:on-network-temporary>",
            PRIMARY.domain
        );
        let primary = Server::start(Config::from_memory(&[
            ("muster.toml", &config(PRIMARY, PARTNER)),
            ("groups/rescue.xml", &rescue),
            ("groups/hazmat.xml", &hazmat),
            ("groups/incident.xml", &group(&format!("sip:incident@{}", PRIMARY.domain), &incident)),
        ])?)?;
        let partner = Server::start(Config::from_memory(&[
            ("muster.toml", &format!("{}shared_groups = ['{patrol}']\n", config(PARTNER, PRIMARY))),
            ("groups/patrol.xml", &group(&patrol, &format!("<list><entry uri='{}'/></list>", OFFICER.id()))),
        ])?)?;
        Ok(Systems { primary, partner, relay })
    }

    pub fn addr_of(&self, system: System) -> SocketAddr {
        (if system == PRIMARY { &self.primary } else { &self.partner }).listening()[0].1.into()
    }

    /// Relays a message to the other server, and rewrites the addresses in it so that replies use the relay too.
    pub fn forward(&self, message: &[u8], from: SocketAddr, to: SocketAddr) -> Outcome {
        let (relay, message) = (self.relay.local_addr()?.to_string(), String::from_utf8_lossy(message));
        self.relay
            .send_to(message.replace(&relay, &to.to_string()).replace(&from.to_string(), &relay).as_bytes(), to)?;
        Ok(())
    }
}
