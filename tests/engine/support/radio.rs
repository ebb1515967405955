//! The radios that the tests use, their requests, and their ends of dialogs.

use std::sync::atomic::{AtomicU32, Ordering};

use muster::internal::base::Addr;
pub use muster::internal::client::body::INFO_TYPE;
use muster::internal::client::{ClientDialog, ClientMedia, ClientMessage, MCPTT_ACCEPT_CONTACT, McpttClient, body};

use super::{GROUP, Sip, lf};

pub const DOMAIN: &str = "mcptt.example.org";
pub const PSI: &str = "sip:controlling@mcptt.example.org";

/// A user, at an address of their own.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Radio {
    pub name: &'static str,
    pub host: &'static str,
    pub port: u16,
}

const fn radio(name: &'static str, port: u16) -> Radio {
    Radio { name, host: "127.0.0.1", port }
}

pub const ENGINE: Radio = radio("engine", 6010);
pub const DISPATCH: Radio = radio("dispatch", 6020);
pub const LADDER: Radio = radio("ladder", 6030);
pub const MEDIC: Radio = radio("medic", 6040);
pub const CHIEF: Radio = radio("chief", 6050);
pub const RADIOS: [Radio; 5] = [ENGINE, DISPATCH, LADDER, MEDIC, CHIEF];
/// The SIP core, which serves every other user of the domain.
pub const CORE: Radio = radio("core", 5070);
pub const ROUTER: Radio = radio("router", 6090);
/// A peer outside `sip.trusted`.
pub const UNTRUSTED: Radio = Radio { name: "untrusted", host: "203.0.113.9", port: 6010 };

pub fn unique() -> u32 {
    static NEXT: AtomicU32 = AtomicU32::new(1);
    NEXT.fetch_add(1, Ordering::Relaxed)
}

pub fn info(params: &str) -> String {
    lf(&body::info(params))
}

pub fn uri_param(name: &str, uri: &str) -> String {
    lf(&body::uri_param(name, uri))
}

impl Sip {
    pub fn with_sdp(&self, sdp: &str) -> Sip {
        self.with_body(body::SDP_TYPE, sdp)
    }

    pub fn with_sdp_and_info(&self, sdp: &str, params: &str) -> Sip {
        self.with_body(body::MULTIPART_TYPE, &body::sdp_and_info(sdp, params))
    }

    pub fn with_info(&self, params: &str) -> Sip {
        self.with_body(INFO_TYPE, &info(params))
    }

    /// With a multipart body of these media types and contents.
    pub fn with_parts(&self, parts: &[(&str, &str)]) -> Sip {
        self.with_body(body::MULTIPART_TYPE, &body::multipart(parts))
    }

    /// Adds a part to the multipart body.
    pub fn with_part(&self, media_type: &str, content: &str) -> Sip {
        self.replace("--part--\n", &body::multipart(&[(media_type, content)]))
    }

    /// With the Accept-Contact headers that ask for the MCPTT service.
    pub fn for_mcptt(&self) -> Sip {
        self.with(&lf(MCPTT_ACCEPT_CONTACT))
    }

    pub fn emergency(&self) -> Sip {
        self.param("emergency-ind", "true").with("Resource-Priority: mcpttp.15")
    }

    pub fn imminent_peril(&self) -> Sip {
        self.param("imminentperil-ind", "true").with("Resource-Priority: mcpttp.14")
    }

    /// Adds to the floor control parameters.
    pub fn floor_params(&self, more: &str) -> Sip {
        self.replace("mc_queueing", &format!("mc_queueing;{more}"))
    }
}

impl Radio {
    pub fn id(self) -> String {
        format!("sip:{}@{DOMAIN}", self.name)
    }

    pub fn at(self, host: &'static str) -> Radio {
        Radio { host, ..self }
    }

    pub fn addr(self) -> Addr {
        format!("{}:{}", self.host, self.port).parse().unwrap()
    }

    pub fn speech(self) -> Addr {
        self.addr().with_port(self.port + 2)
    }

    pub fn floor(self) -> Addr {
        self.addr().with_port(self.port + 4)
    }

    pub fn contact(self) -> String {
        format!("sip:{}@{}", self.name, self.addr())
    }

    fn client(self, tag: &str) -> McpttClient {
        let media = ClientMedia::minimal(self.speech().into(), self.floor().port(), self.port.into());
        let client = McpttClient::new(&self.id(), self.addr().into(), tag, media);
        McpttClient { contact: format!("<{}>", self.contact()), rport: false, ..client }
    }

    pub fn sdp(self) -> String {
        lf(&self.client("").media.sdp(""))
    }

    /// The dialog's next request. Each has a Contact, whether or not its method needs one.
    fn request_in(self, dialog: &mut ClientDialog, method: &str) -> ClientMessage {
        let client = self.client("");
        dialog.request(method, &client.via(&unique().to_string())).header("Contact", client.contact)
    }

    /// A request outside any dialog, for the client core to add to.
    pub(super) fn first_request(self, method: &str, uri: &str) -> ClientMessage {
        let n = unique();
        self.request_in(&mut self.client(&format!("t{n}")).dialog_to(uri, &format!("call-{n}")), method)
    }

    /// A request outside any dialog.
    pub fn request(self, method: &str, uri: &str) -> Sip {
        self.first_request(method, uri).into()
    }

    pub fn register(self) -> Sip {
        let n = unique();
        let mut dialog = self.client(&format!("t{n}")).registration(&format!("sip:{DOMAIN}"), &format!("call-{n}"));
        self.request_in(&mut dialog, "REGISTER").into()
    }

    /// A call to the usual group.
    pub fn invite(self) -> Sip {
        let params = body::call_params("prearranged", GROUP, &self.id());
        self.request("INVITE", PSI).for_mcptt().with_sdp_and_info(&self.sdp(), &params)
    }

    /// A MESSAGE or SUBSCRIBE about the usual group.
    pub fn about_group(self, method: &str) -> Sip {
        self.request(method, PSI).for_mcptt().with_info(&body::party_params(GROUP, &self.id()))
    }

    /// A response to a request. Each has a Contact, and a 200 to an INVITE has our SDP.
    pub fn response(self, request: &Sip, status: u16) -> Sip {
        let response = request.response(status, self.name).with(&format!("Contact: <{}>", self.contact()));
        if status == 200 && request.kind() == "INVITE" { response.with_sdp(&self.sdp()) } else { response }
    }
}

/// One radio's end of a dialog.
#[derive(Clone, Debug)]
pub struct Call {
    pub who: Radio,
    pub dialog: ClientDialog,
    /// The message in which the server last described its media.
    pub server: Sip,
}

impl Call {
    #[track_caller]
    pub fn placed(who: Radio, ok: &Sip) -> Call {
        Call::new(who, ClientDialog::from_response(&ok.parsed()), ok)
    }

    #[track_caller]
    pub fn received(who: Radio, invite: &Sip) -> Call {
        Call::new(who, ClientDialog::from_request(&invite.parsed(), who.name), invite)
    }

    #[track_caller]
    fn new(who: Radio, dialog: ClientDialog, server: &Sip) -> Call {
        assert_eq!(dialog.target, server.contact());
        Call { who, dialog, server: server.clone() }
    }

    /// It lacks Max-Forwards, which the server must do without, and add when it proxies (RFC 3261 16.6 step 3).
    pub fn request(&mut self, method: &str) -> Sip {
        Sip::from(self.who.request_in(&mut self.dialog, method)).without("Max-Forwards")
    }

    pub fn reinvite(&mut self) -> Sip {
        self.request("INVITE").with_sdp_and_info(&self.who.sdp(), "")
    }
}
