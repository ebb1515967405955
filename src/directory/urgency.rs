//! The three priorities of an MCPTT call.

/// In rising order. A floor request of a higher urgency outranks any floor priority of a lower one.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, serde::Serialize, serde::Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Urgency {
    #[default]
    Normal,
    ImminentPeril,
    Emergency,
}
