//! An XML body or document, given to each of their readers.

use muster::internal::base::Emit;
use muster::internal::base::xml::{Element, Escaped, MAX_DEPTH, Reader, XmlEvent};
use muster::internal::directory::{Group, Profile};
use muster::internal::mcptt::floor_request;
use muster::internal::mcptt::info::{self, Info};
use muster::internal::mcptt::member_list::MemberList;
use muster::internal::mcptt::presence::{self, Publication};
use muster::internal::sip::{Message, Parts};

use super::carrying;

pub fn check(input: &[u8]) -> bool {
    with_body(info::MEDIA_TYPE, input, check_info);
    with_body(presence::MEDIA_TYPE, input, |parts| _ = Publication::of(parts, "group"));
    with_body(presence::RESOURCE_LISTS_MEDIA_TYPE, input, |parts| {
        _ = (presence::listed_user(parts), MemberList::read(parts));
    });
    check_floor_request(input);
    with_body(presence::SETTINGS_MEDIA_TYPE, input, |parts| _ = presence::answers_automatically(parts));
    let Ok(source) = std::str::from_utf8(input) else { return false };
    check_documents(source);
    match Element::parse(source) {
        Ok(root) => {
            assert_eq!(count_elements(&root), count_starts(source));
            true
        }
        Err(error) => {
            assert!((1..=source.split('\n').count()).contains(&(error.line as usize)), "{error:?}");
            false
        }
    }
}

fn with_body(media_type: &str, body: &[u8], check: impl FnOnce(&Parts<'_>)) {
    let bytes = carrying(media_type.as_bytes(), body);
    check(&Parts::of(&Message::parse(&bytes).unwrap()).unwrap());
}

fn check_info(parts: &Parts<'_>) {
    let steered_by = Info::peek_request_uri(parts);
    let Ok(info) = Info::of(parts) else { return };
    // Otherwise a group's session could start on a shard that does not own the group.
    assert_eq!(steered_by, info::id_in(&info.request_uri));
    // A value stays text: passing it on neither adds an element nor changes one.
    let passed_on = info.to_bytes();
    if passed_on.len() <= 16 << 10 {
        with_body(info::MEDIA_TYPE, &passed_on, |parts| {
            let again = Info::of(parts).unwrap_or_else(|_| panic!("unreadable: {}", passed_on.escape_ascii()));
            assert_eq!(again.to_text(), info.to_text());
        });
    }
}

fn check_floor_request(body: &[u8]) {
    let rewritten = |body: &[u8]| {
        let mut out = Vec::new();
        floor_request::read(body).ok().map(|talker| floor_request::write(&mut out, &talker)).map(|()| out)
    };
    if let Some(passed_on) = rewritten(body) {
        assert!(rewritten(&passed_on).is_some(), "unreadable: {}", passed_on.escape_ascii());
    }
}

fn check_documents(source: &str) {
    if let Ok(group) = Group::parse(source) {
        let group = group.value;
        assert!(group.members().all(|(index, member)| group.index_of(member.id.as_bytes()) == Some(index)));
    }
    _ = Profile::parse(source);
}

fn count_elements(element: &Element<'_>) -> usize {
    let escaped = format!("<a b='{0}'>{0}</a>", Escaped(element.text()).to_text());
    let again = Element::parse(&escaped).unwrap();
    let plain = element.text().replace(['\t', '\r', '\n'], " ");
    assert_eq!((again.text(), again.attribute("b"), again.children().len()), (&*plain, Some(&*plain), 0));
    1 + element.children().iter().map(count_elements).sum::<usize>()
}

fn count_starts(source: &str) -> usize {
    let (mut reader, mut starts, mut ends) = (Reader::new(source), 0, 0);
    while let Some(event) = reader.next_event().unwrap() {
        starts += usize::from(matches!(event, XmlEvent::Start(_)));
        ends += usize::from(event == XmlEvent::End);
        assert!(reader.depth() == starts - ends && reader.depth() <= MAX_DEPTH);
    }
    assert_eq!(starts, ends);
    starts
}
