//! An XML document as a tree. Each element has its line number, for error messages.

use std::borrow::Cow;

use super::{QualifiedName, Reader, XmlError, XmlEvent};

#[derive(Debug)]
pub struct Element<'a> {
    pub name: QualifiedName<'a>,
    pub line: u32,
    attributes: Vec<(&'a str, Cow<'a, str>)>,
    children: Vec<Element<'a>>,
    text: Cow<'a, str>,
}

impl<'a> Element<'a> {
    /// Reads a whole document and returns its root.
    pub fn parse(source: &'a str) -> Result<Element<'a>, XmlError> {
        let mut reader = Reader::new(source);
        let mut open: Vec<Element<'a>> = Vec::new();
        let mut root = None;
        let (mut line, mut counted) = (1, 0);
        while let Some(event) = reader.next_event()? {
            match event {
                XmlEvent::Start(name) => {
                    let since = &source.as_bytes()[counted..reader.offset()];
                    line += memchr::memchr_iter(b'\n', since).count() as u32;
                    counted = reader.offset();
                    let attributes = reader.attributes().collect::<Result<_, _>>()?;
                    open.push(Element { name, line, attributes, children: Vec::new(), text: "".into() });
                }
                XmlEvent::Text(text) => match open.last_mut() {
                    Some(element) if element.text().is_empty() => element.text = text,
                    Some(element) => element.text.to_mut().push_str(&text),
                    None => {}
                },
                XmlEvent::End => match (open.pop(), open.last_mut()) {
                    (Some(element), Some(parent)) => parent.children.push(element),
                    (element, _) => root = element,
                },
            }
        }
        root.ok_or_else(|| reader.error("there is no XML element".into()))
    }

    pub fn is(&self, namespace: &str, local: &str) -> bool {
        self.name.local == local && self.name.namespace == namespace
    }

    pub fn children(&self) -> &[Element<'a>] {
        &self.children
    }

    pub fn all(&self, namespace: &'static str, local: &'static str) -> impl Iterator<Item = &Element<'a>> {
        self.children.iter().filter(move |child| child.is(namespace, local))
    }

    pub fn child(&self, namespace: &'static str, local: &'static str) -> Option<&Element<'a>> {
        self.all(namespace, local).next()
    }

    /// The trimmed value of the attribute with this local name.
    pub fn attribute(&self, local: &str) -> Option<&str> {
        let found = self.attributes.iter().find(|(name, _)| *name == local);
        found.map(|(_, value)| value.trim())
    }

    /// The element's own text, trimmed.
    pub fn text(&self) -> &str {
        self.text.trim()
    }

    pub fn error(&self, cause: impl Into<String>) -> XmlError {
        XmlError { line: self.line, cause: cause.into() }
    }
}
