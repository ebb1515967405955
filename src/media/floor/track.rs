//! The Track Info field (TS 24.380 8.2.3.13), which identifies a participant behind a non-controlling function.

use smallvec::SmallVec;

use crate::base::text;

#[derive(Clone, Debug)]
pub struct Track {
    pub queueing: bool,
    pub participant_type: Box<str>,
    /// Each non-controlling function appends one to a request, and removes it from the response.
    pub references: SmallVec<[u32; 2]>,
}

impl PartialEq for Track {
    fn eq(&self, other: &Track) -> bool {
        self.references == other.references
    }
}

impl Track {
    /// With this limit and `MAX_REFERENCES`, the field fits its one-byte length even after one more reference.
    pub const MAX_TYPE: usize = 64;
    pub const MAX_REFERENCES: usize = 16;

    /// Track Info with no references yet. A participant type that is missing or too long becomes "unknown".
    pub fn new(queueing: bool, participant_type: Option<&str>) -> Track {
        let known = participant_type.filter(|name| (1..=Track::MAX_TYPE).contains(&name.len()));
        Track { queueing, participant_type: known.unwrap_or("unknown").into(), references: SmallVec::new() }
    }

    pub fn parse(value: &[u8]) -> Option<Track> {
        let (&[queueing, length], rest) = value.split_first_chunk()?;
        let (name, references) = rest.split_at_checked(usize::from(length).next_multiple_of(4))?;
        let (references, []) = references.as_chunks() else { return None };
        (1..=Track::MAX_REFERENCES).contains(&references.len()).then(|| Track {
            references: references.iter().copied().map(u32::from_be_bytes).collect(),
            ..Track::new(queueing == 1, Some(&text::lossy(&name[..length.into()])))
        })
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        let mut value = vec![self.queueing.into(), self.participant_type.len() as u8];
        value.extend(self.participant_type.bytes());
        value.resize(2 + self.participant_type.len().next_multiple_of(4), 0);
        value.extend(self.references.iter().flat_map(|reference| reference.to_be_bytes()));
        value
    }
}
