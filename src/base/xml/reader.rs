//! A pull reader that resolves namespaces and checks that elements nest.

use std::borrow::Cow;

use smallvec::SmallVec;
use xmlparser::{ElementEnd, Token, Tokenizer};

use super::{MAX_DEPTH, XmlError};
use crate::base::text;

/// Limit on the attributes of an element, and on the prefixes in scope.
const MAX_ATTRIBUTES: usize = 64;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct QualifiedName<'a> {
    /// Empty for an element in no namespace.
    pub namespace: &'a str,
    pub local: &'a str,
}

#[derive(Debug, PartialEq, Eq)]
pub enum XmlEvent<'a> {
    /// A start tag. [`Reader::attributes`] has its attributes until the next event.
    Start(QualifiedName<'a>),
    Text(Cow<'a, str>),
    End,
}

struct Open<'a> {
    prefix: &'a str,
    local: &'a str,
    /// How many prefixes were bound before this element.
    outer_bindings: usize,
}

pub struct Reader<'a> {
    source: &'a str,
    tokens: Tokenizer<'a>,
    open: SmallVec<[Open<'a>; 8]>,
    bindings: SmallVec<[(&'a str, &'a str); 8]>,
    /// The prefix, local name and value of each attribute of the last start tag.
    attributes: SmallVec<[(&'a str, &'a str, &'a str); 4]>,
    /// Whether the last start tag was `<empty/>`, so that the next event is its end.
    end_due: bool,
    offset: usize,
}

impl<'a> Reader<'a> {
    pub fn new(source: &'a str) -> Reader<'a> {
        // Skip leading white space. XML forbids it before the declaration, but hand-written bodies often have it.
        let start = source.len() - source.trim_start_matches(['\u{feff}', ' ', '\t', '\r', '\n']).len();
        Reader {
            source,
            tokens: Tokenizer::from(&source[start..]),
            open: SmallVec::new(),
            bindings: SmallVec::new(),
            attributes: SmallVec::new(),
            end_due: false,
            offset: 0,
        }
    }

    /// How many elements are open.
    pub fn depth(&self) -> usize {
        self.open.len()
    }

    /// Where in the source the last event began.
    pub fn offset(&self) -> usize {
        self.offset
    }

    /// The local names and values of the last start tag's attributes.
    pub fn attributes(&self) -> impl Iterator<Item = Result<(&'a str, Cow<'a, str>), XmlError>> {
        self.attributes.iter().map(|&(_, name, value)| Ok((name, self.unescape(value)?)))
    }

    pub fn next_event(&mut self) -> Result<Option<XmlEvent<'a>>, XmlError> {
        if std::mem::take(&mut self.end_due) {
            return Ok(Some(self.close()));
        }
        while let Some(token) = self.tokens.next() {
            match token.map_err(|error| self.syntax_error(error))? {
                Token::ElementStart { prefix, local, span } => {
                    self.mark(span.as_str());
                    self.begin(prefix.as_str(), local.as_str())?;
                }
                Token::Attribute { prefix, local, value, .. } => {
                    self.attribute(prefix.as_str(), local.as_str(), value.as_str())?;
                }
                Token::ElementEnd { end: ElementEnd::Close(prefix, local), span } => {
                    self.mark(span.as_str());
                    return match self.open.last() {
                        Some(open) if open.prefix == prefix.as_str() && open.local == local.as_str() => {
                            Ok(Some(self.close()))
                        }
                        Some(open) => Err(self.error(format!("<{}> is closed by </{local}>", open.local))),
                        None => Err(self.error(format!("</{local}> closes nothing"))),
                    };
                }
                Token::ElementEnd { end, .. } => {
                    self.end_due = end == ElementEnd::Empty;
                    return Ok(Some(XmlEvent::Start(self.resolve()?)));
                }
                Token::Text { text } => {
                    self.mark(text.as_str());
                    return Ok(Some(XmlEvent::Text(self.unescape(text.as_str())?)));
                }
                Token::Cdata { text, .. } => return Ok(Some(XmlEvent::Text(text.as_str().into()))),
                Token::DtdStart { span, .. } | Token::EmptyDtd { span, .. } => {
                    self.mark(span.as_str());
                    return Err(self.error("a DOCTYPE is not allowed".into()));
                }
                _ => {}
            }
        }
        match self.open.last() {
            Some(open) => Err(self.error(format!("the text ends before </{}>", open.local))),
            None => Ok(None),
        }
    }

    /// Reads to the end of the element just started, and returns all the text within it, trimmed.
    pub fn text(&mut self) -> Result<Cow<'a, str>, XmlError> {
        let depth = self.depth();
        // White space is held back until more text follows, so that an indented value needs no copy.
        let (mut whole, mut space) = (Cow::Borrowed(""), Cow::Borrowed(""));
        while self.depth() >= depth {
            match self.next_event()? {
                Some(XmlEvent::Text(text)) if text.trim_ascii().is_empty() => space = text,
                Some(XmlEvent::Text(text)) if whole.is_empty() => (whole, space) = (text, "".into()),
                Some(XmlEvent::Text(text)) => whole.to_mut().extend([std::mem::take(&mut space), text]),
                Some(_) => {}
                None => break,
            }
        }
        Ok(match whole {
            Cow::Borrowed(text) => Cow::Borrowed(text.trim_ascii()),
            Cow::Owned(text) => Cow::Owned(text.trim_ascii().to_owned()),
        })
    }

    pub fn error(&self, cause: String) -> XmlError {
        let breaks = memchr::memchr_iter(b'\n', &self.source.as_bytes()[..self.offset]).count();
        XmlError { line: breaks as u32 + 1, cause }
    }

    fn syntax_error(&self, error: xmlparser::Error) -> XmlError {
        let skipped = self.source.len() - self.tokens.stream().span().as_str().len();
        let breaks = memchr::memchr_iter(b'\n', &self.source.as_bytes()[..skipped]).count();
        XmlError { line: error.pos().row + breaks as u32, cause: format!("not well-formed XML: {error}") }
    }

    fn mark(&mut self, within_source: &str) {
        self.offset = within_source.as_ptr() as usize - self.source.as_ptr() as usize;
    }

    fn begin(&mut self, prefix: &'a str, local: &'a str) -> Result<(), XmlError> {
        if self.open.len() == MAX_DEPTH {
            return Err(self.error(format!("elements nest deeper than {MAX_DEPTH}")));
        }
        self.attributes.clear();
        self.open.push(Open { prefix, local, outer_bindings: self.bindings.len() });
        Ok(())
    }

    fn attribute(&mut self, prefix: &'a str, local: &'a str, value: &'a str) -> Result<(), XmlError> {
        let is_repeated = match (prefix, local) {
            ("xmlns", bound) | (bound @ "", "xmlns") => {
                let own = &self.bindings[self.open.last().map_or(0, |open| open.outer_bindings)..];
                let is_repeated = own.iter().any(|earlier| earlier.0 == bound);
                self.bindings.push((bound, value.trim_ascii()));
                is_repeated
            }
            _ => {
                let is_repeated = self.attributes.iter().any(|earlier| (earlier.0, earlier.1) == (prefix, local));
                self.attributes.push((prefix, local, value));
                is_repeated
            }
        };
        if is_repeated {
            return Err(self.error(format!("the attribute \"{local}\" appears twice")));
        }
        if self.attributes.len().max(self.bindings.len()) > MAX_ATTRIBUTES {
            return Err(self.error(format!("more than {MAX_ATTRIBUTES} attributes or namespace prefixes")));
        }
        Ok(())
    }

    fn resolve(&self) -> Result<QualifiedName<'a>, XmlError> {
        let (prefix, local) = self.open.last().map_or(("", ""), |open| (open.prefix, open.local));
        match self.bindings.iter().rfind(|(bound, _)| *bound == prefix) {
            Some(&(_, namespace)) => Ok(QualifiedName { namespace, local }),
            None if prefix.is_empty() => Ok(QualifiedName { namespace: "", local }),
            None => Err(self.error(format!("the namespace prefix \"{prefix}\" is not declared"))),
        }
    }

    fn close(&mut self) -> XmlEvent<'a> {
        if let Some(open) = self.open.pop() {
            self.bindings.truncate(open.outer_bindings);
        }
        XmlEvent::End
    }

    /// Expands character references and the five predefined entities. Any other entity is an error.
    fn unescape(&self, raw: &'a str) -> Result<Cow<'a, str>, XmlError> {
        let mut pieces = raw.split('&');
        let mut text = Cow::Borrowed(pieces.next().unwrap_or_default());
        for piece in pieces {
            let Some((character, rest)) = piece.split_once(';').and_then(|(name, rest)| Some((reference(name)?, rest)))
            else {
                return Err(self.error("an unknown entity or a bare \"&\" (write it as &amp;)".into()));
            };
            text.to_mut().push(character);
            text.to_mut().push_str(rest);
        }
        Ok(text)
    }
}

fn reference(name: &str) -> Option<char> {
    let code = match name {
        "amp" => return Some('&'),
        "lt" => return Some('<'),
        "gt" => return Some('>'),
        "quot" => return Some('"'),
        "apos" => return Some('\''),
        _ => match name.strip_prefix("#x") {
            Some(hex) => text::hex(hex.as_bytes())?.try_into().ok()?,
            None => text::number(name.strip_prefix('#')?.as_bytes())?,
        },
    };
    char::from_u32(code).filter(|&c| c >= ' ' || matches!(c, '\t' | '\n' | '\r'))
}
