//! SIP as text, read without the product's parser.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::ops::Range;
use std::rc::Rc;

use muster::internal::base::Addr;
use muster::internal::client::ClientMessage;
use muster::internal::sip;

pub struct Message {
    pub text: String,
    /// Zero for a request.
    pub status: u16,
    pub cseq: u32,
    /// A hash of the Call-ID.
    pub call: u64,
    /// A hash of the top Via's branch.
    pub branch: u64,
    method: Range<usize>,
    /// The name and the value of each.
    headers: Vec<(Range<usize>, Range<usize>)>,
    body: usize,
}

pub fn hash(value: impl Hash) -> u64 {
    let mut hasher = DefaultHasher::new();
    value.hash(&mut hasher);
    hasher.finish()
}

pub fn after<'a>(text: &'a str, mark: &str) -> Option<&'a str> {
    Some(&text[memchr::memmem::find(text.as_bytes(), mark.as_bytes())? + mark.len()..])
}

pub fn between<'a>(text: &'a str, open: &str, close: u8) -> Option<&'a str> {
    let rest = after(text, open)?;
    Some(&rest[..memchr::memchr(close, rest.as_bytes()).unwrap_or(rest.len())])
}

impl Message {
    pub fn of(message: ClientMessage) -> Rc<Message> {
        Message::read(message.to_string())
    }

    /// For the client core. The oracle reads the text.
    pub fn parsed(&self) -> sip::Message<'_> {
        sip::Message::parse(self.text.as_bytes()).unwrap()
    }

    pub fn read(text: String) -> Rc<Message> {
        let (mut headers, mut start) = (Vec::with_capacity(24), 0);
        for end in memchr::memchr_iter(b'\n', text.as_bytes()) {
            let line = std::mem::replace(&mut start, end + 1)..end - 1;
            if line.is_empty() {
                break;
            }
            if line.start > 0 {
                let colon = line.start + memchr::memchr(b':', &text.as_bytes()[line.start..]).unwrap();
                headers.push((line.start..colon, colon + 2..line.end));
            }
        }
        let status = text.strip_prefix("SIP/2.0 ").map_or(0, |rest| rest[..3].parse().unwrap());
        let mut message = Message { text, status, cseq: 0, call: 0, branch: 0, method: 0..0, headers, body: start };
        let cseq = message.headers.iter().find(|(name, _)| &message.text[name.clone()] == "CSeq").unwrap().1.clone();
        let number = between(&message.text[cseq.clone()], "", b' ').unwrap();
        (message.cseq, message.method) = (number.parse().unwrap(), cseq.start + number.len() + 1..cseq.end);
        message.call = hash(message.header("Call-ID"));
        message.branch = hash(between(message.header("Via"), ";branch=", b';'));
        assert_eq!(message.header("Content-Length").parse(), Ok(message.body().len()), "{}", message.text);
        Rc::new(message)
    }

    /// From CSeq, so a response has it too.
    pub fn method(&self) -> &str {
        &self.text[self.method.clone()]
    }

    pub fn is_request(&self) -> bool {
        self.status == 0
    }

    pub fn is_success(&self) -> bool {
        (200..300).contains(&self.status)
    }

    /// The same for a request and its responses.
    pub fn transaction(&self) -> u64 {
        self.branch ^ hash(self.method())
    }

    pub fn uri(&self) -> &str {
        between(&self.text, " ", b' ').unwrap()
    }

    pub fn headers<'a>(&'a self, name: &'a str) -> impl DoubleEndedIterator<Item = &'a str> {
        let is_named =
            move |found: &Range<usize>| found.end - found.start == name.len() && self.text[found.clone()] == *name;
        self.headers.iter().filter(move |(found, _)| is_named(found)).map(|(_, value)| &self.text[value.clone()])
    }

    /// Empty if there is none.
    pub fn header<'a>(&'a self, name: &'a str) -> &'a str {
        self.headers(name).next().unwrap_or_default()
    }

    pub fn tag<'a>(&'a self, header: &'a str) -> Option<&'a str> {
        between(self.header(header), ";tag=", b';')
    }

    pub fn contact(&self) -> Option<&str> {
        between(self.header("Contact"), "<", b'>')
    }

    pub fn warns(&self, code: &str) -> bool {
        self.headers("Warning").any(|warning| between(warning, "\"", b' ') == Some(code))
    }

    pub fn body(&self) -> &str {
        &self.text[self.body..]
    }

    /// The URI in an element of the mcptt-info body.
    pub fn param(&self, name: &str) -> Option<&str> {
        between(after(self.body(), name)?, "<mcpttURI>", b'<')
    }

    /// Where its SDP wants speech. Floor control is at the next port.
    pub fn media(&self) -> Option<Addr> {
        let (ip, port) = (between(self.body(), "c=IN IP4 ", b'\r')?, between(self.body(), "m=audio ", b' ')?);
        Some(Addr::new(ip.parse().ok()?, port.parse().ok()?))
    }

    pub fn label(&self) -> String {
        let warning = between(self.header("Warning"), "\"", b' ').filter(|code| code.parse::<u16>().is_ok());
        let (method, call) = (self.method(), self.call & 0xff);
        match self.status {
            0 => format!("{method} #{call:02x}"),
            status => format!("{status}{} #{call:02x}", warning.map(|code| format!(" ({code})")).unwrap_or_default()),
        }
    }
}
