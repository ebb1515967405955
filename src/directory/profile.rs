//! A user profile (TS 24.484 8.3).

use std::time::Duration;

use super::document::{self, Parsed};
use super::rights::COMMON_POLICY;
use super::{Id, Right, Rights};
use crate::base::xml::{Element, XmlError};

const PROFILE: &str = "urn:3gpp:mcptt:user-profile:1.0";

const ACTIONS: [(&str, &str, Right); 9] = [
    (PROFILE, "allow-private-call", Right::PrivateCall),
    (PROFILE, "allow-emergency-private-call", Right::EmergencyPrivateCall),
    (PROFILE, "allow-cancel-private-emergency-call", Right::CancelEmergencyPrivateCall),
    (PROFILE, "allow-emergency-group-call", Right::EmergencyCall),
    (PROFILE, "allow-cancel-group-emergency", Right::CancelEmergency),
    (PROFILE, "allow-imminent-peril-call", Right::ImminentPerilCall),
    (PROFILE, "allow-cancel-imminent-peril", Right::CancelImminentPeril),
    (PROFILE, "allow-activate-emergency-alert", Right::EmergencyAlert),
    (PROFILE, "allow-cancel-emergency-alert", Right::CancelEmergencyAlert),
];

#[derive(Clone, Debug)]
pub struct Profile {
    pub user: Id,
    /// `<Status>`. A disabled user can make no call.
    pub enabled: bool,
    /// The most simultaneous group calls (N6).
    pub max_group_calls: Option<u32>,
    /// The most simultaneous affiliations (N2).
    pub max_affiliations: Option<u32>,
    /// The longest that a private call from this user lasts.
    pub max_private_call: Option<Duration>,
    pub implicit_affiliations: Box<[Id]>,
    pub rights: Rights,
}

impl Profile {
    pub fn parse(source: &str) -> Result<Parsed<Profile>, XmlError> {
        let root = Element::parse(source)?;
        if !root.is(PROFILE, "mcptt-user-profile") {
            return Err(root.error(format!("a user profile's root is <mcptt-user-profile> in the namespace {PROFILE}")));
        }
        let at = |path: &[&'static str]| path.iter().try_fold(&root, |element, local| element.child(PROFILE, local));
        let limit = |path: &[&'static str]| at(path).map(|element| document::number(element, 0, u32::MAX)).transpose();
        let user = match at(&["Common", "MCPTTUserID", "uri-entry"]) {
            Some(entry) => document::id(entry, entry.text())?,
            None => document::id_attribute(&root, "XUI-URI")?,
        };
        let implicit =
            at(&["OnNetwork", "ImplicitAffiliations"]).into_iter().flat_map(|list| list.all(PROFILE, "entry"));
        let implicit =
            implicit.filter_map(|entry| entry.child(PROFILE, "uri-entry")).map(|uri| document::id(uri, uri.text()));
        let (mut rights, mut warnings) = (Rights::default(), Vec::new());
        for rule in root.all(COMMON_POLICY, "ruleset").flat_map(|ruleset| ruleset.all(COMMON_POLICY, "rule")) {
            rights.add(Rights::of_rule(rule, &ACTIONS)?);
            for actions in rule.all(COMMON_POLICY, "actions") {
                document::warn_of_near_misses(
                    actions,
                    &ACTIONS.map(|(namespace, local, _)| (namespace, local)),
                    &mut warnings,
                );
            }
        }
        let known = [
            (PROFILE, "Status"),
            (PROFILE, "Common"),
            (PROFILE, "OnNetwork"),
            (PROFILE, "OffNetwork"),
            (COMMON_POLICY, "ruleset"),
        ];
        document::warn_of_near_misses(&root, &known, &mut warnings);
        let profile = Profile {
            max_private_call: at(&["Common", "PrivateCall", "MaxDuration"]).map(document::duration).transpose()?,
            user,
            enabled: at(&["Status"]).map_or(Ok(true), document::boolean)?,
            max_group_calls: limit(&["Common", "MCPTT-group-call", "MaxSimultaneousCallsN6"])?,
            max_affiliations: limit(&["OnNetwork", "MaxAffiliationsN2"])?,
            implicit_affiliations: implicit.collect::<Result<_, _>>()?,
            rights,
        };
        Ok(Parsed { value: profile, warnings })
    }
}
