//! XML: namespaces, limits and references.

use muster::internal::base::Emit;
use muster::internal::base::xml::{Element, Escaped, MAX_DEPTH, Reader};
use muster::internal::mcptt::info::{self, Info};
use muster::internal::sip::{Parts, Status};

use crate::{text, valid, with_headers};

#[track_caller]
fn assert_refused(source: &str, line: u32, cause: &str) {
    let error = Element::parse(source).unwrap_err();
    assert!(error.line == line && error.cause.contains(cause), "{source}: {error:?}");
}

/// The group that an mcptt-info body names.
fn group_in(body: &str) -> Result<Option<String>, Status> {
    let bytes = with_headers(&format!("Content-Type: {}", info::MEDIA_TYPE)) + body;
    let info = Info::of(&Parts::of(&valid(&bytes)).unwrap()).map_err(|refusal| refusal.status)?;
    Ok(info.request_uri.map(String::from))
}

#[test]
fn names_resolve_by_the_nearest_declaration() {
    let source = r#"<a xmlns="one" xmlns:p="two"><p:b/><p:b xmlns:p='three'><c/></p:b><p:b/><b xmlns=""/><b/></a>"#;
    let root = Element::parse(source).unwrap();
    let namespaces: Vec<_> = root.children().iter().map(|child| child.name.namespace).collect();
    assert_eq!(namespaces, ["two", "three", "two", "", "one"]);
    assert!(root.is("one", "a") && root.child("three", "b").unwrap().child("one", "c").is_some());
}

#[test]
fn a_prefix_must_be_in_scope() {
    assert_refused("<a><b xmlns:p='x'/>\n<p:c/></a>", 2, "not declared");
}

#[test]
fn a_body_is_matched_by_namespace_and_not_by_prefix() {
    let body = |namespace| {
        format!(
            "<q:mcpttinfo xmlns:q='urn:3gpp:ns:mcpttInfo:1.0' xmlns:r='{namespace}'><q:mcptt-Params>\
             <r:mcptt-request-uri>\n <r:mcpttURI> sip:g@b </r:mcpttURI>\n</r:mcptt-request-uri>\
             </q:mcptt-Params></q:mcpttinfo>"
        )
    };
    assert_eq!(group_in(&body("urn:3gpp:ns:mcpttInfo:1.0")), Ok(Some("sip:g@b".into())));
    assert_eq!(group_in(&body("urn:example:other")), Ok(None));
}

#[test]
fn marks_comments_and_space_change_nothing() {
    let source =
        "\u{feff}\r\n<?xml version='1.0'?><!-- x --><?p?>\r\n<a b = ' c '>\r\n d<!-- x -->e<![CDATA[<&>]]> </a>\n";
    let root = Element::parse(source).unwrap();
    assert_eq!((root.line, root.attribute("b"), root.text()), (3, Some("c"), "de<&>"));
}

#[test]
fn space_between_two_pieces_of_text_is_kept() {
    let source = "<a> b<!-- x --> <![CDATA[c]]> </a>";
    let mut reader = Reader::new(source);
    reader.next_event().unwrap();
    assert_eq!(reader.text().unwrap(), "b c");
    assert_eq!(Element::parse(source).unwrap().text(), "b c");
}

#[test]
fn predefined_entities_and_character_references_are_decoded_once() {
    let root = Element::parse("<a b='&quot;&apos;'>&lt;&gt;&amp;lt;&#65;&#x20AC;</a>").unwrap();
    assert_eq!((root.attribute("b"), root.text()), (Some("\"'"), "<>&lt;A€"));
}

#[test]
fn no_other_entity_can_be_declared_or_used() {
    assert_refused("<!DOCTYPE a [<!ENTITY x 'y'><!ENTITY z '&x;&x;'>]><a>&z;</a>", 1, "DOCTYPE");
    assert_refused("\n<!DOCTYPE a SYSTEM 'a.dtd'><a/>", 2, "DOCTYPE");
    for reference in ["&x;", "&", "&amp", "&#0;", "&#xD800;", "&#x110000;", "&#;", "&#+65;", "&#x+41;"] {
        assert_refused(&format!("<a>{reference}</a>"), 1, "entity");
        assert_refused(&format!("<a b='{reference}'/>"), 1, "entity");
    }
}

#[test]
fn depth_is_limited() {
    let nested = |depth| "<a>".repeat(depth) + &"</a>".repeat(depth);
    assert!(Element::parse(&nested(MAX_DEPTH)).is_ok());
    assert_refused(&nested(MAX_DEPTH + 1), 1, "deeper");
    assert_refused(&nested(100_000), 1, "deeper");
}

#[test]
fn attributes_and_prefixes_are_limited() {
    for name in ["a", "xmlns:p"] {
        let element = |count| format!("<e{}/>", (0..count).map(|n| format!(" {name}{n}='x'")).collect::<String>());
        assert!(Element::parse(&element(64)).is_ok());
        assert_refused(&element(65), 1, "more than 64");
    }
}

#[test]
fn the_size_of_a_body_is_limited() {
    let body = |size| format!("{:size$}", "<mcpttinfo xmlns='urn:3gpp:ns:mcpttInfo:1.0'><mcptt-Params/></mcpttinfo>");
    assert_eq!(group_in(&body(16_384)), Ok(None));
    assert!(group_in(&body(16_385)).is_err());
}

#[test]
fn a_fault_is_reported_with_its_line() {
    assert_refused("<a>\n<b>\n</a>", 3, "<b> is closed by </a>");
    assert_refused("<a>\n<b/>", 2, "ends before </a>");
    assert_refused("\n\n<a>\n<b c=d/></a>", 4, "not well-formed");
    assert_refused("<a/>\n<b/>", 2, "not well-formed");
    assert_refused("<a>\n<b c='1' c='2'/></a>", 2, "twice");
    assert_refused("<a xmlns='b' xmlns='c'/>", 1, "twice");
    assert_refused("<!-- x -->", 1, "no XML element");
}

#[test]
fn escaped_text_reads_back_the_same() {
    let original = "a<b>&amp;\"c'é]]>";
    let source = format!("<a b=\"{0}\" c='{0}'>{0}</a>", text(&Escaped(original).to_bytes()));
    let root = Element::parse(&source).unwrap();
    assert_eq!([root.attribute("b"), root.attribute("c"), Some(root.text())], [Some(original); 3]);
}
