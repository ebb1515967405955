//! Radios as clients of the built-in participating function.

pub use muster::internal::client::body::{PIDF_TYPE as PIDF, pidf};

use super::{Call, DOMAIN, GROUP, Group, PSI, RADIOS, Radio, Setup, Sip, World, uri_param};

pub const PARTICIPATING: &str = "sip:participating@mcptt.example.org";

impl Setup {
    /// A whole service: each of [`RADIOS`] has an account, and no other server is involved.
    pub fn direct(group: Group) -> Setup {
        Setup::without_routes(group).accounts(&RADIOS)
    }

    /// Starts the server, and registers and affiliates these radios.
    pub fn serving(&self, radios: &[Radio]) -> World {
        let mut world = self.start();
        for &who in radios {
            world.ask_as(
                who,
                &who.register().replace(&format!("<{}>", who.contact()), &format!("<{}>;+g.3gpp.mcptt", who.contact())),
                "200",
            );
            world.ask_as(who, &who.publish(&[GROUP]), "200");
        }
        world
    }
}

impl Sip {
    /// The request as a client sends it: to its participating function, and naming no calling user.
    pub fn by_client(&self, who: Radio) -> Sip {
        self.replace(PSI, PARTICIPATING).replace(&uri_param("mcptt-calling-user-id", &who.id()), "")
    }

    /// The request as a trusted IMS core passes it on, with P-Asserted-Identity.
    pub fn asserted(&self, identity: &str) -> Sip {
        self.with(&format!("P-Asserted-Identity: <{identity}>"))
    }

    /// The groups or clients in a PIDF body.
    pub fn affiliations(&self) -> Vec<&str> {
        let values = self.body().split("affiliation ").skip(1).map(|rest| rest.split('"').nth(1).unwrap());
        values.map(|value| value.trim_start_matches("sip:").trim_end_matches(DOMAIN).trim_end_matches('@')).collect()
    }
}

impl Radio {
    pub fn call(self) -> Sip {
        self.invite().by_client(self)
    }

    pub fn publish(self, groups: &[&str]) -> Sip {
        self.first_request("PUBLISH", PARTICIPATING).affiliations(&pidf(&self.id(), self.name, "group", groups)).into()
    }

    pub fn private_call(self, callee: &str) -> Sip {
        let list = format!(
            "<resource-lists xmlns='urn:ietf:params:xml:ns:resource-lists'><list><entry uri='{callee}'/></list></resource-lists>"
        );
        let invite = self.call().replace("prearranged", "private").replace(&uri_param("mcptt-request-uri", GROUP), "");
        invite.with_part("application/resource-lists+xml", &list)
    }
}

impl World {
    #[track_caller]
    pub fn dial_as(&mut self, who: Radio, invite: &Sip) -> Sip {
        let signed = self.authorised(who, invite);
        self.dial(who, signed)
    }

    /// Sends an INVITE that the participating function passes on, and expects its refusal from further along.
    #[track_caller]
    pub fn refused_later(&mut self, who: Radio, invite: &Sip, status: &str) -> Sip {
        let invite = self.dial_as(who, invite);
        self.failed(who, &invite, status)
    }

    #[track_caller]
    pub fn establish_as<const N: usize>(&mut self, radios: [Radio; N], invite: &Sip) -> [Call; N] {
        let signed = self.authorised(radios[0], invite);
        self.establish_with(radios, signed)
    }
}
