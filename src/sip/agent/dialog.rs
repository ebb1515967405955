//! What a dialog knows of its peer, and how requests are addressed to it (RFC 3261 section 12).

use crate::base::{Addr, Emit, Sink, Slot, put};
use crate::sip::transaction::Outgoing;
use crate::sip::{
    Address, Context, Envelope, Flow, IssuedToken, Message, Method, Name, Request, Response, Scheme, Transport, Uri,
    Writer, split_list,
};

#[derive(Clone)]
pub struct RemoteParty {
    /// The route set as a comma list, then the From, To and Call-ID lines, then the remote target.
    pub(super) text: Box<[u8]>,
    pub(super) routes_end: u32,
    pub(super) target_start: u32,
    /// Whether the first route is a strict router: it has no `lr` parameter.
    pub(super) strict: bool,
    /// Whether the peer is untrusted, so that requests keep to `flow` whatever its Contact and Record-Route say.
    pub(super) pinned: bool,
    /// A hash of the Call-ID and the remote tag.
    pub(super) id: u64,
    /// The remote sequence number: the highest CSeq that the peer has sent.
    pub cseq: Option<u32>,
    pub flow: Flow,
}

pub fn peer_id(cx: &Context, call_id: &[u8], remote_tag: Option<&[u8]>) -> u64 {
    cx.secret.hash(&[call_id, remote_tag.unwrap_or_default()])
}

fn contact<'a>(message: &Message<'a>) -> Option<Uri<'a>> {
    Some(Address::parse(message.list(Name::Contact).next()?)?.uri)
}

impl RemoteParty {
    /// A placeholder, until a response to our INVITE identifies the peer.
    pub fn unknown(flow: Flow) -> RemoteParty {
        RemoteParty {
            text: Box::default(),
            routes_end: 0,
            target_start: 0,
            strict: false,
            pinned: false,
            id: 0,
            cseq: None,
            flow,
        }
    }

    /// The dialog state of a UAS, from the request that creates the dialog (12.1.1).
    pub fn of_request(cx: &Context, request: &Request<'_>, tag: IssuedToken) -> RemoteParty {
        let mut text = Vec::with_capacity(256);
        write_routes(&mut text, request.message.list(Name::RecordRoute));
        let routes_end = text.len();
        put!(text, "From: ", request.to.text, ";tag=", tag, "\r\nTo: ", request.from.text);
        let mut peer = RemoteParty::unknown(request.reply_flow());
        // Only a trusted peer may direct our requests to another address.
        if !request.source.trusted {
            (peer.pinned, peer.flow) = (true, request.source.flow);
        }
        peer.cseq = Some(request.cseq);
        peer.complete(cx, text, routes_end, request, request.from, request.message)
    }

    /// The dialog state of a UAC, from a response to its INVITE (12.1.2). `flow` is the one that the INVITE was sent
    /// on.
    pub fn of_response(cx: &Context, response: &Response<'_>, flow: Flow) -> RemoteParty {
        let mut text = Vec::with_capacity(256);
        if response.message.has(Name::RecordRoute) {
            write_routes(&mut text, response.message.list(Name::RecordRoute).collect::<Vec<_>>().into_iter().rev());
        }
        let routes_end = text.len();
        put!(text, "From: ", response.from.text, "\r\nTo: ", response.to.text);
        let peer = RemoteParty { pinned: !response.source.trusted, ..RemoteParty::unknown(flow) };
        peer.complete(cx, text, routes_end, response, response.to, response.message)
    }

    fn complete(
        mut self,
        cx: &Context,
        mut text: Vec<u8>,
        routes_end: usize,
        envelope: &Envelope<'_>,
        remote: Address<'_>,
        message: &Message<'_>,
    ) -> RemoteParty {
        put!(text, "\r\nCall-ID: ", envelope.call_id, "\r\n");
        (self.routes_end, self.target_start) = (routes_end as u32, text.len() as u32);
        // RFC 2543 agents may give no Contact.
        put!(text, contact(message).unwrap_or(remote.uri).without_headers());
        // Copy to a block of the exact size. Shrinking the vector in place would not give the spare memory back.
        self.text = text[..].into();
        self.id = peer_id(cx, envelope.call_id, remote.tag);
        self.strict = self.first_route().is_some_and(|route| route.param("lr").is_none());
        self.choose_flow(cx);
        self
    }

    pub fn is_pinned(&self) -> bool {
        self.pinned
    }

    /// Whether our Contact must be a SIPS URI (12.1.1).
    pub fn is_secure(&self) -> bool {
        self.flow.transport == Transport::Tls && self.next_hop().is_some_and(|uri| uri.scheme == Scheme::Sips)
    }

    pub fn is(&self, id: u64) -> bool {
        self.id == id
    }

    /// Takes the new remote target from a re-INVITE, an UPDATE or the 2xx to one (12.2).
    pub fn refresh_target(&mut self, cx: &Context, message: &Message<'_>, received_on: Flow) {
        if self.pinned {
            self.flow = received_on;
        }
        if let Some(target) =
            contact(message).map(|uri| uri.without_headers()).filter(|target| *target != self.target())
        {
            self.text = [&self.text[..self.target_start as usize], target].concat().into();
            self.choose_flow(cx);
        }
    }

    pub fn refresh_target_by(&mut self, cx: &Context, success: &Response<'_>) {
        self.refresh_target(cx, success.message, Flow { connection: success.source.flow.connection, ..self.flow });
    }

    fn target(&self) -> &[u8] {
        &self.text[self.target_start as usize..]
    }

    fn routes(&self) -> &[u8] {
        &self.text[..self.routes_end as usize]
    }

    fn first_route(&self) -> Option<Uri<'_>> {
        Some(Address::parse(split_list(self.routes()).next()?)?.uri)
    }

    fn next_hop(&self) -> Option<Uri<'_>> {
        self.first_route().or_else(|| Uri::parse(self.target()))
    }

    /// Points `flow` at the next hop, if that is an IP address. For a host name the current peer serves as an outbound
    /// proxy (8.1.2), so that no request waits for DNS.
    fn choose_flow(&mut self, cx: &Context) {
        let next_hop = self.next_hop().filter(|_| !self.pinned && self.flow.transport != Transport::Internal);
        if let Some(flow) = next_hop.and_then(|uri| literal_flow(cx, &uri, self.flow)) {
            self.flow = flow;
        }
    }

    /// The start of a request within the dialog (12.2.1.1).
    pub fn outgoing(&self, slot: Slot, method: Method) -> Outgoing<'_> {
        let strict_route = self.strict.then(|| self.first_route()).flatten();
        let uri = strict_route.map_or(self.target(), |route| route.without_headers());
        Outgoing { in_dialog: true, ..Outgoing::new(self.flow.into(), slot, method, uri) }
    }

    /// Writes the dialog's headers, for a request begun with [`RemoteParty::outgoing`].
    pub fn write_headers(&self, w: &mut Writer<'_>, cseq: u32, method: Method) {
        if self.strict {
            split_list(self.routes()).skip(1).for_each(|route| w.header("Route", route));
            put!(w, "Route: <", self.target(), ">\r\n");
        } else if !self.routes().is_empty() {
            w.header("Route", self.routes());
        }
        put!(w, "Max-Forwards: 70\r\n", self.text[self.routes_end as usize..self.target_start as usize]);
        put!(w, "CSeq: ", cseq, " ", method, "\r\n");
        // RFC 4028 7.1 wants `timer` in every request but ACK. INVITE and UPDATE get our full Supported list elsewhere.
        if !matches!(method, Method::Ack | Method::Invite | Method::Update) {
            w.header("Supported", "timer");
        }
    }
}

fn write_routes<'a>(out: &mut Vec<u8>, routes: impl Iterator<Item = &'a [u8]>) {
    for route in routes {
        (!out.is_empty()).then_some(", ").emit(out);
        route.emit(out);
    }
}

/// The flow to a URI whose host is an IP address. If host and transport are unchanged, it keeps `current`'s connection.
fn literal_flow(cx: &Context, uri: &Uri<'_>, current: Flow) -> Option<Flow> {
    let ip = uri.ip()?;
    let same_host = ip == current.remote.ip();
    let transport = Transport::of_uri(uri).ok()?.unwrap_or(if same_host { current.transport } else { Transport::Udp });
    let remote = Addr::new(ip, uri.port.unwrap_or(transport.default_port()));
    if same_host && transport == current.transport {
        return remote.is_unicast().then_some(Flow { remote, ..current });
    }
    cx.listeners.flow(transport, remote)
}
