//! Selecting the messages of chosen users or groups, for a packet trace.

use std::collections::VecDeque;

use hashbrown::HashSet;

use crate::base::{Addr, Time};
use crate::directory::Id;
use crate::sip::{Message, Name, Transport};

/// The most Call-IDs that one shard follows at once. The oldest is forgotten first.
const MAX_FOLLOWED: usize = 8192;

/// A SIP or floor control message, as received or sent. Speech is never traced.
pub struct Packet {
    pub at: Time,
    pub from: Addr,
    pub to: Addr,
    pub transport: Transport,
    pub is_sip: bool,
    pub bytes: Box<[u8]>,
}

pub struct Trace {
    subjects: Vec<Id>,
    /// The Call-IDs of messages that named a traced user or group, since later messages of the call may not name it.
    followed: HashSet<Box<[u8]>>,
    by_age: VecDeque<Box<[u8]>>,
}

impl Trace {
    pub fn new(subjects: Vec<Id>) -> Trace {
        Trace { subjects, followed: HashSet::new(), by_age: VecDeque::new() }
    }

    pub fn covers(&self, id: &Id) -> bool {
        self.subjects.contains(id)
    }

    pub fn wants(&mut self, bytes: &[u8]) -> bool {
        let message = Message::parse(bytes).ok();
        let call_id = message.as_ref().and_then(|message| message.header(Name::CallId));
        if call_id.is_some_and(|call_id| self.followed.contains(call_id)) {
            return true;
        }
        let is_named = self.subjects.iter().any(|subject| names(bytes, subject.as_bytes()));
        if let Some(call_id) = call_id.filter(|call_id| is_named && call_id.len() <= Id::MAX_LENGTH) {
            if self.by_age.len() == MAX_FOLLOWED {
                self.by_age.pop_front().map(|oldest| self.followed.remove(&oldest));
            }
            self.followed.insert(call_id.into());
            self.by_age.push_back(call_id.into());
        }
        is_named
    }
}

/// Whether `id` occurs in `bytes`, other than as the start of a longer ID.
fn names(bytes: &[u8], id: &[u8]) -> bool {
    let goes_on = |byte: &u8| byte.is_ascii_alphanumeric() || matches!(byte, b'.' | b'-');
    memchr::memmem::find_iter(bytes, id).any(|start| !bytes.get(start + id.len()).is_some_and(goes_on))
}
