//! The stored form of our side of a leg's media. It has no address or key, since a resumed leg gets new ones.

use std::rc::Rc;

use serde::{Deserialize, Serialize};

use super::local::{Keys, MediaLine};
use super::{Codec, Crypto, Direction, FloorParams, Local, Suite};
use crate::base::{Addr, Random};

#[derive(Serialize, Deserialize)]
pub struct SavedLocal {
    origin: u32,
    version: u32,
    payload_type: u8,
    events: Option<u8>,
    direction: Direction,
    /// The `mc_queueing` and `mc_priority` parameters, if the leg has floor control.
    floor: Option<(bool, Option<u8>)>,
    secure_profile: bool,
    /// The tag and suite of the speech key and of the floor control key.
    keys: [Option<(u32, Suite)>; 2],
    layout: Option<Box<[MediaLine]>>,
}

impl SavedLocal {
    pub fn of(local: &Local) -> SavedLocal {
        SavedLocal {
            origin: local.origin,
            version: local.version,
            payload_type: local.payload_type,
            events: local.events,
            direction: local.direction,
            floor: local.floor.map(|floor| (floor.queueing, floor.priority)),
            secure_profile: local.secure_profile,
            keys: [local.speech_key(), local.floor_key()].map(|key| key.map(|key| (key.tag, key.suite))),
            layout: local.layout.clone(),
        }
    }

    /// Rebuilds the description at `addr`, with its version raised by `version_skip`. The SRTP keys are new, since the
    /// packet counts of the old ones are lost (RFC 4568 7.1.4).
    pub fn restore(self, addr: Addr, codec: Rc<Codec>, version_skip: u32, random: &mut Random) -> Local {
        let [speech, floor] = self.keys.map(|key| key.map(|(tag, suite)| Crypto::generate(tag, suite, random)));
        Local {
            origin: self.origin,
            version: self.version.saturating_add(version_skip),
            addr,
            codec,
            payload_type: self.payload_type,
            events: self.events,
            direction: self.direction,
            floor: self.floor.map(|(queueing, priority)| FloorParams { queueing, priority, ..FloorParams::default() }),
            secure_profile: self.secure_profile,
            keys: (speech.is_some() || floor.is_some()).then(|| Box::new(Keys { speech, floor })),
            layout: self.layout,
        }
    }
}
