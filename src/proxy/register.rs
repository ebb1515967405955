//! REGISTER (RFC 3261 10.3, RFC 3327).

use std::time::{Duration, UNIX_EPOCH};

use super::destination::Rejection;
use super::{Binding, Challenger, Proxy, RegistrarSettings};
use crate::base::{Counter, Sink, Time, put, text};
use crate::journal::{PendingResponse, Registration, StoreRecord};
use crate::role::{self, Env};
use crate::sip::{Address, Fault, Flow, Name, Params, Request, Status, Uri};

/// The most bytes in a Contact with its parameters, in a Path, and in a Call-ID.
const MAX_LENGTH: usize = 2048;

/// One Contact of a REGISTER.
struct RequestedContact<'a> {
    address: Address<'a>,
    seconds: u32,
}

impl Proxy {
    pub(super) fn register(&mut self, cx: &mut Env, request: &Request<'_>) -> Result<(), Rejection> {
        let Some(settings) = &self.settings.registrar else { return Err(Status::NOT_FOUND.into()) };
        // Step 2: required extensions.
        if let Some(unsupported) = request.unsupported(Name::Require, &["path"]) {
            return Err(Rejection::Unsupported(unsupported));
        }
        if !request.to.uri.is_sip() {
            return Err(Rejection::Malformed(Fault::Malformed(Name::To)));
        }
        let asked = contacts(request, settings).ok_or(Rejection::Malformed(Fault::Malformed(Name::Contact)))?;
        // Steps 3 to 5: only its owner may change an address-of-record.
        if !settings.is_local(cx, &request.to.uri) {
            return Err(Status::NOT_FOUND.into());
        }
        let account = settings.account(cx, &self.directory, &request.to.uri);
        self.authenticator
            .verify(cx, settings, request, account, Challenger::Recipient)
            .map_err(Rejection::Challenge)?;
        let Some(account) = account else { return Err(Status::NOT_FOUND.into()) };
        // Steps 6 and 7: update the bindings. The nonce is now used, so every response needs a transaction to absorb
        // retransmissions.
        let is_busy = self.registering.has(&account.address);
        match updated(self.bindings.of(&account.address), cx.now, request, settings, asked) {
            _ if is_busy => {
                self.servers.reply(cx, request, Status::SERVER_INTERNAL_ERROR, |w| w.header("Retry-After", 1u8))
            }
            Ok(bindings) => {
                cx.counters.count(Counter::Registrations);
                let (mut headers, transaction) = (Vec::new(), self.servers.open(cx, request, Default::default()));
                write_bindings(&mut headers, cx.now, request, &bindings);
                self.registering.add(account.address.clone(), transaction);
                let registration =
                    Registration { address: account.address.clone(), user: account.user.clone(), bindings };
                cx.commit(vec![StoreRecord::Registration(registration)], role::PROXY, transaction, headers);
            }
            Err(status) => self.servers.reply(cx, request, status, |w| match status {
                Status::INTERVAL_TOO_BRIEF => w.header("Min-Expires", settings.min_expires),
                Status::BAD_EXTENSION => w.header("Unsupported", "path"),
                _ => {}
            }),
        }
        Ok(())
    }

    pub fn apply(&mut self, cx: &Env, registration: &Registration) {
        let unexpired = registration.bindings.iter().filter(|binding| binding.expires > cx.now);
        let revive = |binding: &Binding| {
            Some(Binding {
                flow: binding.flow.map_or(Some(None), |flow| cx.listeners.revive(flow).map(Some))?,
                ..binding.clone()
            })
        };
        // Share the directory's copy of the address, to save memory.
        let address = self
            .directory
            .account(registration.address.as_bytes())
            .map_or(&registration.address, |account| &account.address);
        self.bindings.set(address, unexpired.filter_map(revive).collect());
    }

    pub fn committed(&mut self, cx: &mut Env, response: &PendingResponse, stored: bool) {
        self.registering.settle(response);
        self.servers.respond(cx, response.transaction, response.status(stored), None, |w| response.write(w, stored));
    }
}

/// Reads a REGISTER's contacts. `Some(None)` is `Contact: *`, which removes all bindings. `None` is malformed.
fn contacts<'a>(request: &Request<'a>, settings: &RegistrarSettings) -> Option<Option<Vec<RequestedContact<'a>>>> {
    let message = request.message;
    // An expiry that is malformed or too large gets the maximum (20.19).
    let seconds = |value: &[u8]| text::number(value).unwrap_or(u32::MAX).min(settings.max_expires);
    let default = message.header(Name::Expires).map_or(settings.max_expires, seconds);
    if message.lists(Name::Contact, "*") {
        return (default == 0 && message.list(Name::Contact).count() == 1).then_some(None);
    }
    let read = |value: &'a [u8]| {
        let address = Address::parse(value).filter(|_| value.len() <= MAX_LENGTH)?;
        Some(RequestedContact { address, seconds: address.params.get("expires").map_or(default, seconds) })
    };
    message.list(Name::Contact).map(read).collect::<Option<_>>().map(Some)
}

/// The bindings after a REGISTER. Either all of its changes apply, or it fails with none.
fn updated(
    old: &[Binding],
    now: Time,
    request: &Request<'_>,
    settings: &RegistrarSettings,
    asked: Option<Vec<RequestedContact<'_>>>,
) -> Result<Vec<Binding>, Status> {
    let is_newer = |binding: &Binding| *binding.call_id == *request.call_id && binding.cseq >= request.cseq;
    let Some(asked) = asked else {
        return if old.iter().any(is_newer) { Err(Status::SERVER_INTERNAL_ERROR) } else { Ok(Vec::new()) };
    };
    // Ignore an untrusted peer's Path, which could aim our requests at any address.
    let path = request.message.list(Name::Path).filter(|_| request.source.trusted).collect::<Vec<_>>().join(&b", "[..]);
    if !path.is_empty() && !request.message.lists(Name::Supported, "path") {
        return Err(Status::BAD_EXTENSION);
    }
    if path.len() > MAX_LENGTH || request.call_id.len() > MAX_LENGTH || asked.len() > settings.max_contacts * 2 {
        return Err(Status::MESSAGE_TOO_LARGE);
    }
    let mut bindings = old.to_vec();
    for RequestedContact { address, seconds } in asked {
        if (1..settings.min_expires).contains(&seconds) {
            return Err(Status::INTERVAL_TOO_BRIEF);
        }
        if old.iter().any(|binding| is_same_contact(binding, &address) && is_newer(binding)) {
            return Err(Status::SERVER_INTERNAL_ERROR);
        }
        bindings.retain(|binding| !is_same_contact(binding, &address));
        let mut params = Vec::new();
        for (name, value) in address.params.filter(|(name, _)| !text::is(name, "expires")) {
            put!(params, ";", name, (!value.is_empty()).then_some("="), value);
        }
        bindings.extend((seconds > 0).then(|| Binding {
            contact: address.uri.without_headers().into(),
            params: params.into(),
            flow: path.is_empty().then(|| flow_to_keep(request, &address.uri)).flatten(),
            path: path.as_slice().into(),
            call_id: request.call_id.into(),
            cseq: request.cseq,
            expires: now + Duration::from_secs(seconds.into()),
        }));
    }
    // Drop the oldest bindings, so that a phone which keeps changing its address is never locked out.
    bindings.drain(..bindings.len().saturating_sub(settings.max_contacts));
    Ok(bindings)
}

/// Whether a Contact replaces a binding: by URI, or by instance ID for a device that has moved (RFC 5626 section 6).
fn is_same_contact(binding: &Binding, address: &Address<'_>) -> bool {
    let instance = |params: Params<'_>| {
        params.get("+sip.instance").map(|id| (id.to_vec(), params.get("reg-id").map(<[u8]>::to_vec)))
    };
    let own = instance(Params::new(&binding.params));
    (own.is_some() && own == instance(address.params))
        || Uri::parse(&binding.contact).is_some_and(|contact| contact.canonical() == address.uri.canonical())
}

/// The flow to reach a client by, instead of its Contact. It is kept for a client that is untrusted, behind a NAT, or
/// on a connection of its own.
fn flow_to_keep(request: &Request<'_>, contact: &Uri<'_>) -> Option<Flow> {
    let flow = request.source.flow;
    let is_translated = text::ip(request.via.host) != Some(flow.remote.ip());
    let is_elsewhere = contact.ip() != Some(flow.remote.ip());
    (!request.source.trusted
        || (request.is_direct() && (is_translated || (flow.transport.is_reliable() && !is_elsewhere))))
        .then_some(flow)
}

/// Writes the headers of the 200, which list all current bindings (step 8).
fn write_bindings(w: &mut Vec<u8>, now: Time, request: &Request<'_>, bindings: &[Binding]) {
    put!(w, "Date: ", httpdate::fmt_http_date(UNIX_EPOCH + (now - Time::ZERO)), "\r\n");
    for binding in bindings {
        put!(
            w,
            "Contact: <",
            binding.contact,
            ">",
            binding.params,
            ";expires=",
            (binding.expires - now).as_secs(),
            "\r\n"
        );
    }
    if request.source.trusted {
        request.message.headers(Name::Path).for_each(|header| put!(w, header.line));
    }
}
