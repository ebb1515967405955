//! Timestamps in reports and in the API.

use std::fmt;
use std::time::{Duration, UNIX_EPOCH};

use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::base::Time;

/// The last second that RFC 3339 can name.
const LATEST: Duration = Duration::from_secs(253_402_300_799);

/// A [`Time`] since the Unix epoch, written as RFC 3339 in UTC, to the millisecond.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Timestamp(pub Time);

impl fmt::Display for Timestamp {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        humantime::format_rfc3339_millis(UNIX_EPOCH + (self.0 - Time::ZERO).min(LATEST)).fmt(f)
    }
}

impl Serialize for Timestamp {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

impl<'de> Deserialize<'de> for Timestamp {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Timestamp, D::Error> {
        let time = humantime::parse_rfc3339(&String::deserialize(deserializer)?).map_err(serde::de::Error::custom)?;
        Ok(Timestamp(Time::ZERO + time.duration_since(UNIX_EPOCH).unwrap_or_default()))
    }
}
