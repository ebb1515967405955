//! Reading a group document (TS 24.481 7.2).

use std::time::Duration;

use super::document::{self, Parsed};
use super::rights::COMMON_POLICY;
use super::{Group, Id, Member, MemberIndex, OnExpiry, Party, Right, Rights};
use crate::base::xml::{Element, XmlError};

const LIST_SERVICE: &str = "urn:oma:xml:poc:list-service";
const RESOURCE_LISTS: &str = "urn:ietf:params:xml:ns:resource-lists";
const GROUP_INFO: &str = "urn:3gpp:ns:mcpttGroupInfo:1.0";
const MUSTER: &str = "urn:muster:group:1.0";

const PLAIN_PHONES: &str = "plain-phones";
const DISABLED: &str = "on-network-disabled";
const INVITE_MEMBERS: &str = "on-network-invite-members";
const MAX_PARTICIPANTS: &str = "on-network-max-participant-count";
const MINIMUM_TO_START: &str = "on-network-minimum-number-to-start";
const TNG1: &str = "on-network-timeout-for-acknowledgement-of-required-members";
const ON_EXPIRY: &str = "on-network-action-upon-expiration-of-timeout-for-acknowledgement-of-required-members";
const MAXIMUM_DURATION: &str = "on-network-maximum-duration";
const HANG_TIMER: &str = "on-network-hang-timer";
const ENCODINGS: &str = "preferred-voice-encodings";
const TEMPORARY: &str = "on-network-temporary";
const REGROUPED: &str = "on-network-regrouped";
const GROUP_ELEMENTS: [&str; 11] = [
    DISABLED,
    INVITE_MEMBERS,
    MAX_PARTICIPANTS,
    MINIMUM_TO_START,
    TNG1,
    ON_EXPIRY,
    MAXIMUM_DURATION,
    HANG_TIMER,
    ENCODINGS,
    TEMPORARY,
    REGROUPED,
];

const REQUIRED: &str = "on-network-required";
const RECEIVE_ONLY: &str = "on-network-recvonly";
const PRIORITY: &str = "user-priority";
const PARTICIPANT_TYPE: &str = "participant-type";
const MEMBER_ELEMENTS: [&str; 4] = [REQUIRED, RECEIVE_ONLY, PRIORITY, PARTICIPANT_TYPE];

const ACTIONS: [(&str, &str, Right); 7] = [
    (LIST_SERVICE, "allow-initiate-conference", Right::Initiate),
    (LIST_SERVICE, "join-handling", Right::Join),
    (LIST_SERVICE, "allow-conference-state", Right::ConferenceState),
    (GROUP_INFO, "on-network-allow-conference-state", Right::ConferenceState),
    (GROUP_INFO, "allow-MCPTT-emergency-call", Right::EmergencyCall),
    (GROUP_INFO, "allow-imminent-peril-call", Right::ImminentPerilCall),
    (GROUP_INFO, "allow-MCPTT-emergency-alert", Right::EmergencyAlert),
];

impl Group {
    pub fn parse(source: &str) -> Result<Parsed<Group>, XmlError> {
        let root = Element::parse(source)?;
        if !root.is(LIST_SERVICE, "group") {
            return Err(root.error(format!("a group document's root is <group> in the namespace {LIST_SERVICE}")));
        }
        let service =
            only(&root, LIST_SERVICE, "list-service")?.ok_or_else(|| root.error("<group> needs a <list-service>"))?;
        let mut warnings = Vec::new();
        let info = |local| only(service, GROUP_INFO, local);
        let max_participants = info(MAX_PARTICIPANTS)?.or(draft(service, "max-participant-count"));
        let mut group = Group {
            plain_phones: document::flag(only(service, MUSTER, PLAIN_PHONES)?)?,
            display_name: display_name(service),
            disabled: document::flag(info(DISABLED)?)?,
            invites_members: info(INVITE_MEMBERS)?.map_or(Ok(true), document::boolean)?,
            max_participants: max_participants.map(|element| document::number(element, 1, u32::MAX)).transpose()?,
            minimum_to_start: info(MINIMUM_TO_START)?
                .map_or(Ok(1), |element| document::number(element, 0, u32::MAX))?,
            tng1: info(TNG1)?.map(document::duration).transpose()?,
            on_expiry: info(ON_EXPIRY)?.map_or(OnExpiry::Abandon, |element| on_expiry(element, &mut warnings)),
            maximum_duration: info(MAXIMUM_DURATION)?.map(document::duration).transpose()?,
            hang_timer: info(HANG_TIMER)?.map(document::duration).transpose()?,
            encodings: info(ENCODINGS)?.map(encodings).transpose()?.unwrap_or_default(),
            regrouped: info(REGROUPED)?
                .map(|element| document::id_attribute(element, "temporary-MCPTT-group-ID"))
                .transpose()?,
            ..Group::empty(document::id_attribute(service, "uri")?)
        };
        let mut members = members(service, &mut warnings)?;
        if let Some(temporary) = info(TEMPORARY)? {
            group.constituents = constituents(&group, temporary)?;
            group.constituents.iter().for_each(|id| add_constituent(&mut members, id));
        }
        group.set_members(members);
        grant_rights(&mut group, service)?;
        warn_of_likely_mistakes(&group, service, &mut warnings);
        Ok(Parsed { value: group, warnings })
    }
}

/// Warns of settings that are valid, but are probably mistakes.
fn warn_of_likely_mistakes(group: &Group, service: &Element<'_>, warnings: &mut Vec<XmlError>) {
    let others = [(LIST_SERVICE, "list"), (COMMON_POLICY, "ruleset"), (MUSTER, PLAIN_PHONES)];
    let known: Vec<_> = GROUP_ELEMENTS.iter().map(|&local| (GROUP_INFO, local)).chain(others).collect();
    document::warn_of_near_misses(service, &known, warnings);
    for encodings in service.all(GROUP_INFO, ENCODINGS) {
        document::warn_of_near_misses(encodings, &[(GROUP_INFO, "encoding")], warnings);
    }
    for rule in service.all(COMMON_POLICY, "ruleset").flat_map(|ruleset| ruleset.all(COMMON_POLICY, "rule")) {
        for actions in rule.all(COMMON_POLICY, "actions") {
            document::warn_of_near_misses(actions, &ACTIONS.map(|(namespace, local, _)| (namespace, local)), warnings);
        }
        let conditions = rule.all(COMMON_POLICY, "conditions").flat_map(Element::children);
        let unknown = conditions.filter(|condition| {
            !condition.is(LIST_SERVICE, "is-list-member") && !condition.is(COMMON_POLICY, "identity")
        });
        warnings.extend(unknown.map(|condition| {
            condition.error(format!(
                "the condition <{}> is not known in its namespace, so this rule applies to nobody",
                condition.name.local
            ))
        }));
    }
    let most_answers = group.capacity().saturating_sub(1);
    let mistakes = [
        (group.is_empty(), "the group has no members"),
        (
            !group.is_empty()
                && !group.is_temporary()
                && group.invites_members
                && group.minimum_to_start as usize > most_answers,
            "fewer members can be invited than the minimum number to start, so every call will fail",
        ),
        (
            [group.maximum_duration, group.hang_timer].contains(&Some(Duration::ZERO)),
            "a maximum duration or hang timer of zero ends every call at once",
        ),
    ];
    warnings.extend(mistakes.into_iter().filter(|(applies, _)| *applies).map(|(_, text)| service.error(text)));
}

/// Finds a child element, and fails if it appears twice.
fn only<'e, 'a>(
    parent: &'e Element<'a>,
    namespace: &'static str,
    local: &'static str,
) -> Result<Option<&'e Element<'a>>, XmlError> {
    let mut found = parent.all(namespace, local);
    let first = found.next();
    found.next().map_or(Ok(first), |second| Err(second.error(format!("<{local}> appears more than once"))))
}

/// Finds an element by its name in drafts of TS 24.481, which may be in either namespace.
fn draft<'e, 'a>(parent: &'e Element<'a>, local: &'static str) -> Option<&'e Element<'a>> {
    parent.child(GROUP_INFO, local).or_else(|| parent.child(LIST_SERVICE, local))
}

fn display_name(parent: &Element<'_>) -> Option<Box<str>> {
    let element = parent.child(LIST_SERVICE, "display-name").or_else(|| parent.child(RESOURCE_LISTS, "display-name"));
    element.map(|element| element.text().into())
}

fn on_expiry(element: &Element<'_>, warnings: &mut Vec<XmlError>) -> OnExpiry {
    if element.text().eq_ignore_ascii_case("proceed") {
        return OnExpiry::Proceed;
    }
    if !element.text().eq_ignore_ascii_case("abandon") {
        warnings.push(
            element.error(format!(
                "the action \"{}\" is unknown, and counts as \"abandon\"",
                element.text().escape_debug()
            )),
        );
    }
    OnExpiry::Abandon
}

fn encodings(parent: &Element<'_>) -> Result<Box<[Box<str>]>, XmlError> {
    let name = |element: &Element<'_>| {
        element.attribute("name").map(Box::from).ok_or_else(|| element.error("<encoding> needs a \"name\" attribute"))
    };
    parent.all(GROUP_INFO, "encoding").map(name).collect()
}

fn constituents(group: &Group, temporary: &Element<'_>) -> Result<Box<[Id]>, XmlError> {
    let lists = temporary.all(GROUP_INFO, "constituent-MCPTT-group-IDs");
    let mut ids = Vec::new();
    for element in lists.flat_map(|list| list.all(GROUP_INFO, "constituent-MCPTT-group-ID")) {
        let id = document::id(element, element.text())?;
        if id == group.id {
            return Err(element.error(format!("{id} cannot be a constituent of itself")));
        }
        if ids.contains(&id) {
            return Err(element.error(format!("{id} is a constituent already")));
        }
        if ids.len() == Group::MAX_CONSTITUENTS {
            return Err(element.error(format!("a group has at most {} constituents", Group::MAX_CONSTITUENTS)));
        }
        ids.push(id);
    }
    if ids.is_empty() {
        return Err(temporary.error(format!(
            "<{TEMPORARY}> needs <constituent-MCPTT-group-IDs> with at least one <constituent-MCPTT-group-ID>"
        )));
    }
    if !group.invites_members {
        return Err(temporary.error("a temporary group cannot be a chat group"));
    }
    Ok(ids.into())
}

/// Makes a constituent group a member. If the list has an entry with its ID, that says whether it is required and caps
/// its users' priority.
fn add_constituent(members: &mut Vec<Member>, id: &Id) {
    match members.iter_mut().find(|member| member.id == *id) {
        Some(member) => member.party = Party::Constituent,
        None => members.push(Member { party: Party::Constituent, priority: u8::MAX, ..Member::new(id.clone()) }),
    }
}

fn members(service: &Element<'_>, warnings: &mut Vec<XmlError>) -> Result<Vec<Member>, XmlError> {
    let entries = service.all(LIST_SERVICE, "list").flat_map(Element::children);
    let (mut members, mut lines) = (Vec::new(), hashbrown::HashMap::new());
    for entry in entries.filter(|entry| entry.is(LIST_SERVICE, "entry") || entry.is(RESOURCE_LISTS, "entry")) {
        if members.len() == Group::MAX_MEMBERS {
            return Err(entry.error(format!("a group has at most {} members", Group::MAX_MEMBERS)));
        }
        document::warn_of_near_misses(entry, &MEMBER_ELEMENTS.map(|local| (GROUP_INFO, local)), warnings);
        let info = |local| only(entry, GROUP_INFO, local);
        let member = Member {
            display_name: display_name(entry),
            required: document::flag(info(REQUIRED)?.or(draft(entry, "required")))?,
            receive_only: document::flag(info(RECEIVE_ONLY)?)?,
            priority: info(PRIORITY)?.map_or(Ok(0), |element| document::number(element, 0, 255))? as u8,
            participant_type: info(PARTICIPANT_TYPE)?.map(|element| element.text().into()),
            ..Member::new(document::id_attribute(entry, "uri")?)
        };
        if let Some(line) = lines.insert(member.id.clone(), entry.line) {
            return Err(entry.error(format!("{} is listed already, on line {line}", member.id)));
        }
        members.push(member);
    }
    Ok(members)
}

fn grant_rights(group: &mut Group, service: &Element<'_>) -> Result<(), XmlError> {
    let Some(ruleset) = only(service, COMMON_POLICY, "ruleset")? else {
        // Ignoring a ruleset in the wrong namespace would grant the default rights, which it may be meant to deny.
        if let Some(misplaced) = service.children().iter().find(|child| child.name.local == "ruleset") {
            return Err(misplaced.error(format!("<ruleset> must be in the namespace {COMMON_POLICY}")));
        }
        let basic = Rights::default().with(Right::Initiate).with(Right::Join);
        // A constituent group gets every right, since its own document says what its users may do.
        let rights = |member: &Member| if member.is_group() { Rights::ALL } else { basic };
        group.members.iter_mut().for_each(|member| member.rights = rights(member));
        return Ok(());
    };
    for rule in ruleset.all(COMMON_POLICY, "rule") {
        let rights = Rights::of_rule(rule, &ACTIONS)?;
        // `None` stands for every member.
        let mut indices: Option<hashbrown::HashSet<MemberIndex>> = None;
        for condition in rule.all(COMMON_POLICY, "conditions").flat_map(Element::children) {
            if !condition.is(LIST_SERVICE, "is-list-member") {
                let mut matching = members_matching(group, condition)?;
                matching.retain(|index| indices.as_ref().is_none_or(|indices| indices.contains(index)));
                indices = Some(matching);
            }
        }
        match indices {
            Some(indices) => indices.iter().for_each(|index| group.members[index.index()].rights.add(rights)),
            None => group.members.iter_mut().for_each(|member| member.rights.add(rights)),
        }
    }
    Ok(())
}

/// The members that an `<identity>` condition names. Any other condition is false (RFC 4745 section 7).
fn members_matching(group: &Group, condition: &Element<'_>) -> Result<hashbrown::HashSet<MemberIndex>, XmlError> {
    let mut indices = hashbrown::HashSet::new();
    if !condition.is(COMMON_POLICY, "identity") {
        return Ok(indices);
    }
    for one in condition.all(COMMON_POLICY, "one") {
        indices.extend(group.index_of(document::id_attribute(one, "id")?.as_bytes()));
    }
    let in_domain = |member: &Member, element: &Element<'_>| {
        let domain = element.attribute("domain")?;
        Some(member.id.uri().is_some_and(|uri| uri.host.eq_ignore_ascii_case(domain.as_bytes())))
    };
    for many in condition.all(COMMON_POLICY, "many") {
        let exceptions = || many.all(COMMON_POLICY, "except");
        let by_id = exceptions().filter_map(|except| Some(document::id(except, except.attribute("id")?)));
        let by_id = by_id.collect::<Result<hashbrown::HashSet<_>, _>>()?;
        let excepted = |member: &Member| {
            by_id.contains(&member.id) || exceptions().any(|except| in_domain(member, except) == Some(true))
        };
        indices.extend(
            group
                .members()
                .filter(|(_, member)| in_domain(member, many) != Some(false) && !excepted(member))
                .map(|(index, _)| index),
        );
    }
    Ok(indices)
}
