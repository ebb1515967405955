//! SIP as plain text, which tests bend and read without the product's parser.

use std::fmt;

use muster::internal::client::ClientMessage;
use muster::internal::sip::{Flow, Message, Status};

#[derive(Clone, PartialEq)]
pub struct Sip {
    pub text: String,
    /// How the server sent it, and when, in milliseconds.
    pub flow: Option<Flow>,
    pub at: u64,
}

impl fmt::Debug for Sip {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "\n--- at {} ms to {:?}\n{}", self.at, self.flow.map(|flow| flow.remote), self.text)
    }
}

impl From<ClientMessage> for Sip {
    fn from(message: ClientMessage) -> Sip {
        Sip { text: message.to_string(), flow: None, at: 0 }
    }
}

/// Tests write their lines with LF alone.
pub fn lf(text: &str) -> String {
    text.replace("\r\n", "\n")
}

impl Sip {
    /// Changes the head and the body, whose lines end in LF meanwhile, and corrects Content-Length.
    fn rebuilt(&self, change: impl FnOnce(String, String) -> (String, String)) -> Sip {
        let head: Vec<_> = self.head().lines().filter(|line| !line.starts_with("Content-Length")).collect();
        let (head, body) = change(head.join("\n"), lf(self.body()));
        let (head, body) = (head.trim_end().replace('\n', "\r\n"), lf(&body).replace('\n', "\r\n"));
        Sip { text: format!("{head}\r\nContent-Length: {}\r\n\r\n{body}", body.len()), flow: None, at: 0 }
    }

    #[track_caller]
    pub fn replace(&self, old: &str, new: &str) -> Sip {
        assert!(lf(&self.text).contains(old), "no {old:?} in {self:?}");
        self.rebuilt(|head, body| (head.replace(old, new), body.replace(old, new)))
    }

    pub fn with(&self, lines: &str) -> Sip {
        self.rebuilt(|head, body| (format!("{head}\n{lines}"), body))
    }

    pub fn without(&self, name: &str) -> Sip {
        self.rebuilt(|head, body| {
            (head.lines().filter(|line| !line.starts_with(&format!("{name}:"))).collect::<Vec<_>>().join("\n"), body)
        })
    }

    pub fn with_body(&self, content_type: &str, body: &str) -> Sip {
        self.without("Content-Type").rebuilt(|head, _| (format!("{head}\nContent-Type: {content_type}"), body.into()))
    }

    /// Adds an element to the mcptt-info body.
    #[track_caller]
    pub fn param(&self, name: &str, value: &str) -> Sip {
        self.replace("</mcptt-Params>", &format!("<{name}>{value}</{name}></mcptt-Params>"))
    }

    fn head(&self) -> &str {
        self.text.split_once("\r\n\r\n").map_or(&self.text, |(head, _)| head)
    }

    pub fn body(&self) -> &str {
        self.text.split_once("\r\n\r\n").map_or("", |(_, body)| body)
    }

    pub fn start_line(&self) -> &str {
        self.text.lines().next().unwrap()
    }

    /// The method, or the status code.
    pub fn kind(&self) -> &str {
        self.start_line().trim_start_matches("SIP/2.0 ").split(' ').next().unwrap()
    }

    pub fn uri(&self) -> &str {
        self.start_line().split(' ').nth(1).unwrap()
    }

    pub fn headers(&self, name: &str) -> Vec<&str> {
        self.head().lines().filter_map(|line| line.strip_prefix(name)?.strip_prefix(':')).map(str::trim).collect()
    }

    #[track_caller]
    pub fn header(&self, name: &str) -> &str {
        self.headers(name).first().copied().unwrap_or_else(|| panic!("no {name} in {self:?}"))
    }

    pub fn has(&self, name: &str) -> bool {
        !self.headers(name).is_empty()
    }

    #[track_caller]
    pub fn contact(&self) -> &str {
        between(self.header("Contact"), "<", ">").unwrap()
    }

    /// The text of each Warning.
    pub fn warnings(&self) -> Vec<&str> {
        self.headers("Warning").into_iter().map(|warning| between(warning, "\"", "\"").unwrap()).collect()
    }

    pub fn warning_codes(&self) -> Vec<&str> {
        self.warnings().into_iter().map(|text| &text[..3]).collect()
    }

    /// The text within an element of the body, wrapped or not.
    pub fn xml(&self, name: &str) -> Option<&str> {
        let start = self.body().find(&format!("<{name}>")).or(self.body().find(&format!("<{name} ")))?;
        let inner = between(&self.body()[start..], ">", &format!("</{name}>"))?;
        Some(between(inner, ">", "<").unwrap_or(inner))
    }

    /// The rest of the SDP line that begins so.
    pub fn sdp(&self, start: &str) -> Option<&str> {
        self.body().lines().find_map(|line| line.strip_prefix(start))
    }

    pub fn media_port(&self, kind: &str) -> Option<u16> {
        self.sdp(&format!("m={kind} "))?.split(' ').next()?.parse().ok()
    }

    /// For the client core. Assertions read the text.
    pub fn parsed(&self) -> Message<'_> {
        Message::parse(self.text.as_bytes()).unwrap()
    }

    /// A bare response. `tag` goes on a To that has none. The reason phrase is not the usual one, so that a test can
    /// tell whether the server passed it on.
    pub fn response(&self, status: u16, tag: &str) -> Sip {
        let response = Sip::from(ClientMessage::response(&self.parsed(), Status::new(status).unwrap(), tag));
        Sip { text: response.text.replacen(response.start_line(), &format!("SIP/2.0 {status} Reason"), 1), ..response }
    }

    /// The CANCEL of this INVITE.
    pub fn cancel(&self) -> Sip {
        ClientMessage::cancel(&self.parsed()).into()
    }

    /// The ACK of a failure of this INVITE.
    pub fn ack_of(&self, failure: &Sip) -> Sip {
        ClientMessage::ack_of_failure(&self.parsed(), &failure.parsed()).into()
    }

    pub fn cseq(&self) -> u32 {
        self.header("CSeq").split(' ').next().unwrap().parse().unwrap()
    }
}

pub fn between<'a>(text: &'a str, open: &str, close: &str) -> Option<&'a str> {
    Some(text.split_once(open)?.1.split_once(close)?.0)
}
