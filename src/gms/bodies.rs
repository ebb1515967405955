//! The bodies of the xcap-diff event package: what we ask for, and what we are told.

use crate::base::xml::{self, Element, Escaped};
use crate::base::{Sink, put};

pub const RESOURCE_LISTS: &str = "application/resource-lists+xml";
pub const XCAP_DIFF: &str = "application/xcap-diff+xml";
const NAMESPACE: &str = "urn:ietf:params:xml:ns:xcap-diff";

/// What a NOTIFY says of one document.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum DocumentStatus {
    /// The document exists, with this entity tag.
    Version(String),
    Removed,
    /// The document is missing from a NOTIFY that should list all that exist.
    Unlisted,
}

pub fn write_resource_list(out: &mut Vec<u8>, selectors: impl Iterator<Item = String>) {
    put!(out, "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n");
    put!(out, "<resource-lists xmlns=\"urn:ietf:params:xml:ns:resource-lists\"><list>\n");
    selectors.for_each(|selector| put!(out, "<entry uri=\"", Escaped(&selector), "\"/>\n"));
    put!(out, "</list></resource-lists>\n");
}

/// Reads each document's selector and status, oldest first (RFC 5874). Patches and the `xcap-root` attribute are
/// ignored.
pub fn read_diff(source: &str) -> Result<Vec<(String, DocumentStatus)>, xml::XmlError> {
    let root = Element::parse(source)?;
    if !root.is(NAMESPACE, "xcap-diff") {
        return Err(root.error(format!("the root is not <xcap-diff> in the namespace {NAMESPACE}")));
    }
    let read = |document: &Element<'_>| {
        let selector = document.attribute("sel").ok_or_else(|| document.error("<document> has no \"sel\""))?;
        let status =
            document.attribute("new-etag").map_or(DocumentStatus::Removed, |etag| DocumentStatus::Version(etag.into()));
        Ok((selector.to_owned(), status))
    };
    root.all(NAMESPACE, "document").map(read).collect()
}
