//! The three priorities of an MCPTT call.

/// A call's or a floor request's urgency, lowest first. Higher urgency outranks any floor priority at a lower one.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, serde::Serialize, serde::Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Urgency {
    #[default]
    Normal,
    ImminentPeril,
    Emergency,
}
