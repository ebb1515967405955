//! One SIP message: its index, its values, and what Muster writes from it.

use std::time::Duration;

use muster::internal::directory::Id;
use muster::internal::sip::{
    Address, Context, Envelope, Flow, Listener, Listeners, Message, Name, Request, Response, Source, StartLine, Status,
    Timing, Transport, Uri, Via, no_more, refuse_malformed, split_list, unquote,
};

use super::written;

pub fn check(input: &[u8]) -> bool {
    let Ok(message) = Message::parse(input) else { return false };
    if message.fault().is_none() {
        agrees_with_a_plain_reading(&message);
    }
    for header in message.all_headers() {
        let mut same_name = message.all_headers().filter(|other| other.name == header.name).map(|other| other.value());
        assert_eq!(message.header(header.name), same_name.next());
        assert_eq!(message.is_repeated(header.name), same_name.next().is_some());
        check_value(header.value());
    }
    let remote = "192.0.2.7:5070".parse().unwrap();
    let flow = Flow::new(remote, Transport::Udp, 0);
    let source = Source { flow, trusted: false, waited: Duration::ZERO };
    match message.start() {
        StartLine::Request { .. } => check_request(&message, source),
        StartLine::Response { .. } => Response::read(&message, source).map(|response| check_relay(&response)).is_ok(),
    }
}

/// Splitting at each CRLF, as any other stack would, finds the same headers and body.
fn agrees_with_a_plain_reading(message: &Message<'_>) {
    let bytes = message.as_bytes();
    let head = bytes.windows(4).position(|window| window == b"\r\n\r\n").unwrap() + 2;
    assert_eq!(message.body(), &bytes[head + 2..]);
    let lines: Vec<_> = bytes[..head].split_inclusive(|&byte| byte == b'\n').collect();
    assert!(lines.iter().all(|line| line.iter().position(|&byte| byte == b'\r') == Some(line.len() - 2)));
    assert_eq!(message.all_headers().map(|header| header.line).collect::<Vec<_>>().concat(), lines[1..].concat());
    let unfolded = lines[1..].iter().filter(|line| !matches!(line[0], b' ' | b'\t'));
    assert_eq!(message.all_headers().count(), unfolded.count());
    if let Some(length) = message.header(Name::ContentLength) {
        assert_eq!(std::str::from_utf8(length).unwrap().parse(), Ok(message.body().len()));
    }
}

fn check_value(value: &[u8]) {
    assert!(unquote(value).len() <= value.len());
    if let Some(via) = Via::parse(value) {
        let alone = Via::parse(via.text).unwrap();
        assert_eq!((alone.host, alone.port, alone.branch, alone.rest), (via.host, via.port, via.branch, &b""[..]));
    }
    split_list(value).filter_map(Address::parse).for_each(|address| check_uri(address.uri));
}

/// An ID goes into headers as it is, and the next function that reads it must find the same user.
fn check_uri(uri: Uri<'_>) {
    assert!(uri.text.starts_with(uri.without_headers()));
    let Some(id) = Id::canonical(uri.text) else { return };
    assert!(id.iter().all(|byte| byte.is_ascii_graphic() && !b"<>\"".contains(byte)));
    let text = |id: &[u8]| id.escape_ascii().to_string();
    assert_eq!(Id::canonical(&id).as_deref().map(text), Some(text(&id)), "from {}", text(uri.text));
}

fn check_request(message: &Message<'_>, source: Source) -> bool {
    let listeners = Listeners::new(vec![Listener::new(Transport::Udp, "192.0.2.1:5060".parse().unwrap())], &[]);
    let mut cx = Context::new([0; 32], 0, listeners, Timing::default(), Vec::new());
    let request = Request::read(message, source);
    match &request {
        Ok(request) => request.reply_statelessly(&mut cx, Status::OK, no_more),
        Err(fault) => refuse_malformed(&mut cx, message, source.flow, *fault),
    }
    for (flow, bytes) in cx.out.iter() {
        assert_eq!(flow.remote.ip(), source.flow.remote.ip());
        let response = written(bytes);
        if let (Ok(request), None) = (&request, response.fault()) {
            let echo = Envelope::read(&response).unwrap();
            assert_eq!(transaction_of(&echo), transaction_of(request));
            assert!(echo.to.tag.is_some() && request.to.tag.is_none_or(|tag| echo.to.tag == Some(tag)));
        }
    }
    request.map(|request| check_uri(request.uri)).is_ok()
}

fn transaction_of<'a>(envelope: &Envelope<'a>) -> ([&'a [u8]; 4], u32) {
    ([envelope.via.branch, envelope.from.text, envelope.call_id, envelope.method_name], envelope.cseq)
}

/// A relayed response loses its top Via and any overload control parameters, and nothing else.
fn check_relay(response: &Response<'_>) {
    let mut bytes = Vec::new();
    response.write_relayed(&mut bytes, b"", None);
    let relayed = written(&bytes);
    let others = |message: &Message<'_>| -> Vec<u8> {
        let kept = message.all_headers().filter(|header| !matches!(header.name, Name::Via | Name::ContentLength));
        kept.flat_map(|header| header.line).chain(message.body()).copied().collect()
    };
    if relayed.fault().is_none() {
        assert_eq!(others(&relayed), others(response.message));
        assert_eq!(relayed.has(Name::Via), response.has_more_vias());
    }
}
