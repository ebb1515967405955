//! What a ruleset (RFC 4745) lets a user do.

use super::document;
use crate::base::xml::{Element, XmlError};

pub const COMMON_POLICY: &str = "urn:ietf:params:xml:ns:common-policy";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Right {
    Initiate,
    Join,
    ConferenceState,
    EmergencyCall,
    CancelEmergency,
    ImminentPerilCall,
    CancelImminentPeril,
    EmergencyAlert,
    CancelEmergencyAlert,
    /// This right and those after it come only from a user profile, never from a group document.
    PrivateCall,
    EmergencyPrivateCall,
    CancelEmergencyPrivateCall,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct Rights(u16);

impl Rights {
    /// Every right that applies within a group.
    pub const ALL: Rights = Rights((1 << Right::PrivateCall as u16) - 1);

    pub fn has(self, right: Right) -> bool {
        self.0 & 1 << right as u16 != 0
    }

    pub fn with(self, right: Right) -> Rights {
        Rights(self.0 | 1 << right as u16)
    }

    pub fn add(&mut self, more: Rights) {
        self.0 |= more.0;
    }

    /// What one `<rule>` grants. `actions` gives each right's namespace and element.
    pub(super) fn of_rule(rule: &Element<'_>, actions: &[(&str, &str, Right)]) -> Result<Rights, XmlError> {
        let mut rights = Rights::default();
        for action in rule.all(COMMON_POLICY, "actions").flat_map(Element::children) {
            let Some(&(.., right)) = actions.iter().find(|(namespace, local, _)| action.is(namespace, local)) else {
                continue;
            };
            // OMA's first schema spelled <join-handling> with words.
            let granted = match action.text() {
                "allow" => true,
                "block" => false,
                _ => document::boolean(action)?,
            };
            if granted {
                rights = rights.with(right);
            }
        }
        Ok(rights)
    }
}
