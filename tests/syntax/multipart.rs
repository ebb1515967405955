//! Bodies and their parts (RFC 2046 5.1, RFC 5621).

use muster::internal::sip::{Fault, MediaType, Name, Parts};

use crate::{text, valid, with_headers};

const MIXED: &str = "multipart/mixed;boundary=b";

fn message(content_type: &str, body: impl AsRef<[u8]>) -> Vec<u8> {
    [with_headers(&format!("Content-Type: {content_type}")).as_bytes(), body.as_ref()].concat()
}

fn contents(content_type: &str, body: &str) -> Result<Vec<String>, Fault> {
    let bytes = message(content_type, body);
    Ok(Parts::of(&valid(&bytes))?.all().iter().map(|part| text(part.content).into()).collect())
}

#[test]
fn a_plain_body_is_one_part_and_an_empty_one_is_none() {
    let bytes = message("Application / SDP ; charset=utf-8", "v=0\r\n");
    assert_eq!(Parts::of(&valid(&bytes)).unwrap().find("application/sdp").map(text), Some("v=0\r\n"));
    assert_eq!(contents(MIXED, ""), Ok(vec![]));
}

#[test]
fn a_boundary_may_be_quoted() {
    let content_type = "Multipart/Mixed; x=\";boundary=no\";\r\n BOUNDARY=\"a b:(c),=?\"";
    assert_eq!(contents(content_type, "--a b:(c),=?\r\n\r\none\r\n--a b:(c),=?--").unwrap(), ["one"]);
}

#[test]
fn parts_are_found_by_type_in_any_order_among_unknown_ones() {
    let parts = ["content-type: application/sdp\r\n\r\nsdp", "Content-Type:\r\n a/b+xml\r\n\r\nxml", "c: x/y\r\n\r\n?"];
    for order in [[0, 1, 2], [0, 2, 1], [1, 0, 2], [1, 2, 0], [2, 0, 1], [2, 1, 0]] {
        let bytes = message(MIXED, order.map(|index| format!("--b\r\n{}\r\n", parts[index])).concat() + "--b--\r\n");
        let parts = Parts::of(&valid(&bytes)).unwrap();
        let found = ["application/sdp", "a/b+xml", "x/y", "a/b"].map(|name| parts.find(name).map(text));
        assert_eq!(found, [Some("sdp"), Some("xml"), Some("?"), None]);
    }
}

#[test]
fn a_part_with_no_headers_is_plain_text() {
    let bytes = message(MIXED, "--b\r\n\r\none\r\n--b--");
    assert_eq!(Parts::of(&valid(&bytes)).unwrap().find("text/plain").map(text), Some("one"));
}

#[test]
fn preamble_padding_and_epilogue_are_ignored() {
    let body = "preamble\r\n--b \t\r\n\r\none\r\n\r\n--b\r\nContent-Type: a/b\r\n\r\n--b-- \r\nepilogue\r\n--b\r\n";
    assert_eq!(contents(MIXED, body).unwrap(), ["one\r\n", ""]);
}

#[test]
fn text_that_resembles_a_delimiter_is_content() {
    let content = "x--b\r\n--bb\r\n--B\r\n --b\r\n-b";
    assert_eq!(contents(MIXED, &format!("--b\r\n\r\n{content}\r\n--b--")).unwrap(), [content]);
}

#[test]
fn a_binary_part_comes_through_byte_for_byte() {
    let content: Vec<u8> = (0..=255).chain(*b"\r\n\r\n--\0\n\r").collect();
    let bytes = message(MIXED, [b"--b\r\nContent-Type: a/b\r\n\r\n", &content[..], b"\r\n--b--"].concat());
    assert_eq!(Parts::of(&valid(&bytes)).unwrap().find("a/b"), Some(&content[..]));
}

#[test]
fn nested_parts_are_flattened_in_order() {
    let body = "--b\r\n\r\none\r\n--b\r\nContent-Type: multipart/alternative;boundary=c\r\n\r\n\
                --c\r\n\r\ntwo\r\n--c\r\n\r\nthree\r\n--c--\r\n--b\r\n\r\nfour\r\n--b--";
    assert_eq!(contents(MIXED, body).unwrap(), ["one", "two", "three", "four"]);
}

#[test]
fn nesting_and_the_number_of_parts_are_limited() {
    let nested = |depth| {
        let inner = (1..depth).fold("\r\nleaf".to_owned(), |inner, n| {
            format!("Content-Type: multipart/mixed;boundary={n}\r\n\r\n--{n}\r\n{inner}\r\n--{n}--")
        });
        contents(MIXED, &format!("--b\r\n{inner}\r\n--b--"))
    };
    assert_eq!(nested(3).unwrap(), ["leaf"]);
    assert_eq!(nested(4), Err(Fault::Multipart));
    let many = |count| contents(MIXED, &("--b\r\n\r\nx\r\n".repeat(count) + "--b--"));
    assert_eq!(many(16).unwrap().len(), 16);
    assert_eq!(many(17), Err(Fault::Multipart));
}

#[test]
fn handling_is_read_from_the_disposition() {
    let part = |handling| format!("--b\r\nContent-Disposition: render; Handling={handling}\r\n\r\nx\r\n");
    let bytes = message(MIXED, part("Required") + &part("optional") + "--b\r\n\r\nx\r\n--b--");
    let parts = Parts::of(&valid(&bytes)).unwrap();
    let marks: Vec<_> = parts.all().iter().map(|part| (part.is_marked_required(), part.is_marked_optional())).collect();
    assert_eq!(marks, [(true, false), (false, true), (false, false)]);
}

#[test]
fn malformed_bodies_are_refused() {
    assert_eq!(contents("multipart/mixed", "--b\r\n\r\nx\r\n--b--"), Err(Fault::Multipart));
    for body in ["no delimiter", "--b\r\n\r\nnever closed\r\n", "--b\r\nno colon\r\n\r\nx\r\n--b--"] {
        assert_eq!(contents(MIXED, body), Err(Fault::Multipart), "{body}");
    }
    assert_eq!(contents("text", "x"), Err(Fault::Malformed(Name::ContentType)));
    let untyped = with_headers("l: 1") + "x";
    assert_eq!(Parts::of(&valid(&untyped)).err(), Some(Fault::Missing(Name::ContentType)));
}

#[test]
fn a_range_covers_the_types_within_it() {
    let covers = |range: &str| MediaType::parse(range.as_bytes()).unwrap().covers("application/sdp");
    assert_eq!(["*/*", "Application/*", "application/SDP;q=1"].map(covers), [true; 3]);
    assert_eq!(["text/*", "application/sd", "*/sdp"].map(covers), [false; 3]);
}
