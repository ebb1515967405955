//! The keys and encoding of stored records. Any change to their layout needs a new [`VERSION`] and a migration.

use std::borrow::Cow;

use serde::{Deserialize, Serialize};

use crate::base::{Addr, Slot, Time};
use crate::directory::Id;
use crate::journal::{Affiliation, Binding, Checkpoint, Emergency, RaisedState, Registration, SignOn, StoreRecord};
use crate::sip::{Flow, Transport};

pub const VERSION: u32 = 2;

/// The transport's name, the address as text, and the listener's index.
type StoredFlow<'a> = (Cow<'a, str>, Cow<'a, str>, u8);
/// Milliseconds since the Unix epoch.
type Millis = u64;

#[derive(Serialize, Deserialize)]
struct StoredContact<'a> {
    uri: &'a [u8],
    params: &'a [u8],
    path: &'a [u8],
    stored_flow: Option<StoredFlow<'a>>,
    call_id: &'a [u8],
    cseq: u32,
    expires: Millis,
}

#[derive(Serialize, Deserialize)]
struct StoredRaisedState<'a> {
    is_emergency: bool,
    by: &'a str,
    with_alert: bool,
    users: Vec<(&'a str, bool)>,
    tng2: Option<Millis>,
}

/// A record's value, in postcard encoding, so the order of variants and fields is part of the format. It omits what the
/// key holds.
#[derive(Serialize, Deserialize)]
enum StoredValue<'a> {
    Registration {
        user: &'a str,
        contacts: Vec<StoredContact<'a>>,
    },
    SignOn {
        user: &'a str,
        reach: Option<(&'a str, StoredFlow<'a>)>,
        answers_automatically: Option<bool>,
        expires: Millis,
    },
    Affiliation {
        expires: Millis,
    },
    Emergency {
        raised: Option<StoredRaisedState<'a>>,
        alerts: Vec<&'a str>,
    },
    Call {
        state: &'a [u8],
        expires: Millis,
    },
}

/// A record's key: a letter for its kind, then the IDs that it is about. Spaces join them, since no ID has one.
pub fn key(record: &StoreRecord) -> String {
    match record {
        StoreRecord::Registration(registration) => format!("r {}", registration.address),
        StoreRecord::SignOn(sign_on) => format!("s {}", sign_on.identity),
        StoreRecord::Affiliation(Affiliation { group, user, client, .. }) => format!("a {group} {user} {client}"),
        StoreRecord::Emergency(emergency) => format!("e {}", emergency.group),
        // "v" sorts last, since a call must be loaded after the records that it depends on.
        StoreRecord::Call(Checkpoint { slot, key, .. }) => format!("v {} {key}", slot.index()),
    }
}

/// A connection does not outlive the process, so only its address is kept.
fn stored_flow(flow: Flow) -> StoredFlow<'static> {
    (flow.transport.name().into(), flow.remote.to_string().into(), flow.listener)
}

fn flow((transport, remote, listener): StoredFlow<'_>) -> Option<Flow> {
    Some(Flow::new(remote.parse::<Addr>().ok()?, Transport::from_name(transport.as_bytes())?, listener))
}

pub fn encode(record: &StoreRecord) -> postcard::Result<Vec<u8>> {
    postcard::to_allocvec(&match record {
        StoreRecord::Registration(Registration { user, bindings, .. }) => {
            StoredValue::Registration { user: user.as_str(), contacts: bindings.iter().map(contact).collect() }
        }
        StoreRecord::SignOn(SignOn { user, reach, answers_automatically, expires, .. }) => StoredValue::SignOn {
            user: user.as_str(),
            reach: reach.as_ref().map(|(uri, flow)| (&**uri, stored_flow(*flow))),
            answers_automatically: *answers_automatically,
            expires: expires.as_millis(),
        },
        StoreRecord::Affiliation(affiliation) => StoredValue::Affiliation { expires: affiliation.expires.as_millis() },
        StoreRecord::Emergency(Emergency { raised, alerts, .. }) => StoredValue::Emergency {
            raised: raised.as_ref().map(|raised| StoredRaisedState {
                is_emergency: raised.is_emergency,
                by: raised.by.as_str(),
                with_alert: raised.with_alert,
                users: raised.users.iter().map(|(user, is_emergency)| (user.as_str(), *is_emergency)).collect(),
                tng2: raised.tng2.map(Time::as_millis),
            }),
            alerts: alerts.iter().map(Id::as_str).collect(),
        },
        StoreRecord::Call(Checkpoint { state, expires, .. }) => {
            StoredValue::Call { state, expires: expires.as_millis() }
        }
    })
}

fn contact(binding: &Binding) -> StoredContact<'_> {
    let Binding { contact, params, path, flow, call_id, cseq, expires } = binding;
    StoredContact {
        uri: contact,
        params,
        path,
        stored_flow: flow.map(stored_flow),
        call_id,
        cseq: *cseq,
        expires: expires.as_millis(),
    }
}

fn binding(contact: StoredContact<'_>) -> Option<Binding> {
    let StoredContact { uri, params, path, stored_flow, call_id, cseq, expires } = contact;
    let flow = stored_flow.map_or(Some(None), |stored_flow| flow(stored_flow).map(Some))?;
    Some(Binding {
        contact: uri.into(),
        params: params.into(),
        path: path.into(),
        flow,
        call_id: call_id.into(),
        cseq,
        expires: Time::from_millis(expires),
    })
}

pub fn decode(key: &str, value: &[u8]) -> Option<StoreRecord> {
    let id = |text: &str| Id::parse(text).ok();
    let mut parts = key.splitn(4, ' ');
    let (letter, subject, value) = (parts.next()?, parts.next()?, postcard::from_bytes(value).ok()?);
    if let ("v", &StoredValue::Call { state, expires }) = (letter, &value) {
        let (slot, expires) = (Slot::from_index(subject.parse().ok()?), Time::from_millis(expires));
        return Some(StoreRecord::Call(Checkpoint { slot, key: parts.next()?.into(), state: state.into(), expires }));
    }
    let subject = id(subject)?;
    // Most users' MCPTT ID is their address, and then one copy serves for both.
    let user_id = |user: &str| if user == subject.as_str() { Some(subject.clone()) } else { id(user) };
    Some(match (letter, value) {
        ("r", StoredValue::Registration { user, contacts }) => StoreRecord::Registration(Registration {
            user: user_id(user)?,
            address: subject,
            bindings: contacts.into_iter().map(binding).collect::<Option<_>>()?,
        }),
        ("s", StoredValue::SignOn { user, reach, answers_automatically, expires }) => {
            let reach = reach
                .map_or(Some(None), |(uri, stored_flow)| flow(stored_flow).map(|flow| Some((uri.into(), flow))))?;
            StoreRecord::SignOn(SignOn {
                user: user_id(user)?,
                identity: subject,
                reach,
                answers_automatically,
                expires: Time::from_millis(expires),
            })
        }
        ("a", StoredValue::Affiliation { expires }) => StoreRecord::Affiliation(Affiliation {
            group: subject,
            user: id(parts.next()?)?,
            client: parts.next()?.into(),
            expires: Time::from_millis(expires),
        }),
        ("e", StoredValue::Emergency { raised, alerts }) => {
            let state = |StoredRaisedState { is_emergency, by, with_alert, users, tng2 }| {
                let users = users
                    .into_iter()
                    .map(|(user, is_emergency)| Some((id(user)?, is_emergency)))
                    .collect::<Option<_>>()?;
                Some(RaisedState { is_emergency, by: id(by)?, with_alert, users, tng2: tng2.map(Time::from_millis) })
            };
            let raised = raised.map_or(Some(None), |raised| state(raised).map(Some))?;
            StoreRecord::Emergency(Emergency {
                group: subject,
                raised,
                alerts: alerts.into_iter().map(id).collect::<Option<_>>()?,
            })
        }
        _ => return None,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Records as version 1 wrote them. They must read the same in every later release.
    const VERSION_1: [(&str, &[u8]); 4] = [
        ("r sip:a@x", b"\x00\x07sip:u@x\x01\x07sip:a@h\x02;p\x00\x01\x03udp\x0b192.0.2.1:5\x01\x01c\x07\xe8\x07"),
        ("s tel:+1", b"\x01\x07sip:u@x\x01\x06tel:+1\x03tls\x07[::1]:9\x00\x01\x01\xe8\x07"),
        ("a sip:g@x sip:u@x my client", b"\x02\xe8\x07"),
        ("e sip:g@x", b"\x03\x01\x01\x07sip:u@x\x00\x01\x07sip:u@x\x01\x01\xe8\x07\x01\x07sip:a@x"),
    ];

    #[test]
    fn version_1_is_read_and_written_unchanged() {
        let id = |text| Id::parse(text).unwrap();
        let (user, group, expires) = (id("sip:u@x"), id("sip:g@x"), Time::from_millis(1000));
        let flow = |transport, remote: &str, listener| Flow::new(remote.parse().unwrap(), transport, listener);
        let binding = Binding {
            contact: (*b"sip:a@h").into(),
            params: (*b";p").into(),
            path: [].into(),
            flow: Some(flow(Transport::Udp, "192.0.2.1:5", 1)),
            call_id: (*b"c").into(),
            cseq: 7,
            expires,
        };
        let raised = RaisedState {
            is_emergency: true,
            by: user.clone(),
            with_alert: false,
            users: vec![(user.clone(), true)],
            tng2: Some(expires),
        };
        let records = [
            StoreRecord::Registration(Registration {
                address: id("sip:a@x"),
                user: user.clone(),
                bindings: vec![binding],
            }),
            StoreRecord::SignOn(SignOn {
                identity: id("tel:+1"),
                user: user.clone(),
                reach: Some(("tel:+1".into(), flow(Transport::Tls, "[::1]:9", 0))),
                answers_automatically: Some(true),
                expires,
            }),
            StoreRecord::Affiliation(Affiliation { group: group.clone(), user, client: "my client".into(), expires }),
            StoreRecord::Emergency(Emergency { group, raised: Some(raised), alerts: vec![id("sip:a@x")] }),
        ];
        for ((stored_key, stored), record) in VERSION_1.into_iter().zip(records) {
            assert_eq!(decode(stored_key, stored).as_ref(), Some(&record));
            assert_eq!((key(&record).as_str(), &encode(&record).unwrap()[..]), (stored_key, stored));
            assert_eq!(decode(stored_key, &stored[..stored.len() - 1]), None);
        }
    }
}
