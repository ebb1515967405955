//! Looking for a part of a name, whatever its case.

use serde::{Deserialize, Serialize};

use crate::directory::Id;

/// The empty search finds everything.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct SearchText(String);

impl SearchText {
    pub fn new(text: &str) -> Result<SearchText, String> {
        if text.len() > Id::MAX_LENGTH {
            return Err(format!("a search is at most {} bytes long", Id::MAX_LENGTH));
        }
        Ok(SearchText(text.trim().to_lowercase()))
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }

    pub fn finds(&self, name: &str) -> bool {
        let wanted = self.0.as_bytes();
        if !self.0.is_ascii() {
            return name.to_lowercase().contains(&self.0);
        }
        wanted.is_empty() || name.as_bytes().windows(wanted.len()).any(|part| part.eq_ignore_ascii_case(wanted))
    }
}
