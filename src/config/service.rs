//! The keys about what the server does: MCPTT, media, the proxy and the registrar.

use std::net::Ipv4Addr;

use super::section::{TomlSection, Value};
use super::values::{self, boolean, choice, number, period, period_or, seconds};
use super::{Files, Problem, documents};
use crate::base::Addr;
use crate::directory::{Account, Algorithm, Directory, Id};
use crate::mcptt::{self, AffiliationPolicy, Interworking, Priorities, TokenKeys};
use crate::media::{self, SrtpPolicy};
use crate::proxy::{self, RegistrarSettings};
use crate::runtime::MediaPorts;
use crate::sip::Transport;

pub fn mcptt(files: &Files, mut section: TomlSection<'_>, directory: &mut Directory) -> Option<mcptt::McpttSettings> {
    if !section.is_present() {
        return None;
    }
    let psi = section.get("controlling_psi", values::id);
    let psi_host = psi
        .as_ref()
        .and_then(Id::uri)
        .filter(|uri| uri.is_sip())
        .map(|uri| String::from_utf8_lossy(uri.host).into_owned());
    let domain = match psi_host {
        Some(host) => section.get("domain", values::host).unwrap_or(host),
        None => section.require("domain", values::host).unwrap_or_else(|| "invalid".into()),
    };
    let psi = psi.or_else(|| Id::parse(&format!("sip:controlling@{domain}")).ok())?;
    let participating = section
        .get("participating_psi", values::id)
        .or_else(|| Id::parse(&format!("sip:participating@{domain}")).ok())?;
    if participating == psi {
        section.error("participating_psi", "must differ from controlling_psi");
    }
    let mut settings = mcptt::McpttSettings::new(domain, psi, participating);
    settings.token_keys = token_keys(files, section.section("tokens"));
    section.set(
        "commencement",
        choice(&[("manual", false), ("automatic", true)]),
        &mut settings.automatic_commencement,
    );
    section.set("private_call_timeout", period_or("infinite"), &mut settings.private_call_timeout);
    section.set(
        "affiliation",
        choice(&[("explicit", AffiliationPolicy::Explicit), ("all-members", AffiliationPolicy::AllMembers)]),
        &mut settings.affiliation,
    );
    section.set("tng1", period, &mut settings.tng1);
    section.set("tng2", period_or("infinite"), &mut settings.tng2);
    section.set("invitation_timeout", period, &mut settings.invitation_timeout);
    section.set("message_on_proceed", boolean, &mut settings.message_on_proceed);
    section.set("release_when_caller_leaves", boolean, &mut settings.release_when_caller_leaves);
    section.set("notify_interval", period, &mut settings.notify_interval);
    section.set("max_sessions", number(1..=100_000_000), &mut settings.max_sessions);
    settings.participant_types = section.list("participant_types", values::text).unwrap_or(settings.participant_types);
    section.set("merge_wait", values::duration, &mut settings.merge_wait);
    settings.interworking = interworking(section.section("interworking"));
    let timer = &mut settings.session_timer;
    section.set("session_expires", seconds, &mut timer.preferred);
    timer.minimum = section.get("min_session_expires", seconds).unwrap_or(timer.minimum.min(timer.preferred));
    if timer.minimum > timer.preferred {
        section.error("min_session_expires", "is longer than session_expires");
    }
    priorities(&mut section, &mut settings.priorities);
    documents::load_groups(files, &mut section, directory);
    documents::load_profiles(files, &mut section, directory);
    Some(settings)
}

fn interworking(mut section: TomlSection<'_>) -> Interworking {
    let limits = Interworking {
        max_participants: section.get("max_participants", number(2..=u32::MAX)),
        minimum_to_start: section.get("minimum_to_start", number(0..=u32::MAX)),
    };
    if limits.minimum_to_start.zip(limits.max_participants).is_some_and(|(least, most)| least >= most) {
        section.error("minimum_to_start", "must be below max_participants, which counts the caller too");
    }
    limits
}

fn token_keys(files: &Files, mut section: TomlSection<'_>) -> TokenKeys {
    let mut keys = TokenKeys::default();
    (keys.issuer, keys.audience) = (section.get("issuer", values::text), section.get("audience", values::text));
    for path in section.list("public_keys", values::text).unwrap_or_default().iter().map(|path| section.resolve(path)) {
        let added = files
            .read(&path)
            .and_then(|pem| keys.add_public_key(pem.as_bytes()).map_err(|cause| Problem::new(&path, None, cause)));
        added.unwrap_or_else(|problem| section.report(problem));
    }
    // RFC 7518 3.2.
    let secret = |value: &Value<'_>| {
        Some(values::exact_text(value)?).filter(|secret| secret.len() >= 32).ok_or("must have at least 32 bytes".into())
    };
    section.list("secrets", secret).unwrap_or_default().iter().for_each(|secret| keys.add_secret(secret.as_bytes()));
    keys
}

fn priorities(section: &mut TomlSection<'_>, priorities: &mut Priorities) {
    let priority = |value: &Value<'_>| {
        values::parsed(value, "mcpttp.N or mcpttq.N with N from 0 to 15", |text| {
            Priorities::is_valid(text.as_bytes()).then(|| text.to_ascii_lowercase())
        })
    };
    section.set("normal_priority", priority, &mut priorities.normal);
    section.set("imminent_peril_priority", priority, &mut priorities.imminent_peril);
    section.set("emergency_priority", priority, &mut priorities.emergency);
    let Priorities { normal, imminent_peril, emergency } = priorities;
    if normal == imminent_peril || normal == emergency || imminent_peril == emergency {
        section.error("emergency_priority", "the normal, imminent peril and emergency priorities must differ");
    }
}

pub fn media(
    mut section: TomlSection<'_>,
    mut floor: TomlSection<'_>,
    listen: &[(Transport, Addr)],
) -> (media::MediaSettings, MediaPorts) {
    let mut settings = media::MediaSettings::default();
    section.set("legs_per_port", number(1..=1_000_000), &mut settings.legs_per_port);
    section.set("buffer", number(0..=64 << 20), &mut settings.buffer);
    section.set(
        "srtp",
        choice(&[("optional", SrtpPolicy::Optional), ("required", SrtpPolicy::Required)]),
        &mut settings.srtp,
    );
    let timers = &mut settings.floor;
    for (key, field) in [
        ("t1", &mut timers.t1),
        ("t2", &mut timers.t2),
        ("t3", &mut timers.t3),
        ("t7", &mut timers.t7),
        ("t8", &mut timers.t8),
        ("t20", &mut timers.t20),
    ] {
        floor.set(key, period, field);
    }
    floor.set("t4", period_or("infinite"), &mut timers.t4);
    floor.set("max_queue", number(0..=1000), &mut timers.max_queue);
    floor.set("preemptive_priority", number(0..=255), &mut timers.preemptive_priority);
    let address = section
        .get("address", values::ip)
        .or(listen.first().map(|(_, addr)| addr.ip()))
        .unwrap_or(Ipv4Addr::LOCALHOST.into());
    let ports = MediaPorts {
        address,
        advertise: section.get("advertise", values::ip),
        ports: section.get("ports", values::port_range).unwrap_or(Some(20_000..=20_999)),
    };
    if ports.advertise.is_some_and(|advertised| advertised.is_ipv4() != address.is_ipv4()) {
        section.error("advertise", "is not of the same family as media.address");
    }
    (settings, ports)
}

pub fn proxy(mut section: TomlSection<'_>, registrar: Option<RegistrarSettings>) -> proxy::ProxySettings {
    let mut settings = proxy::ProxySettings::default();
    section.set("record_route", boolean, &mut settings.record_route);
    section.set("timer_c", period, &mut settings.timer_c);
    section.set("max_requests", number(1..=100_000_000), &mut settings.max_requests);
    settings.aliases = section.list("aliases", values::host).unwrap_or_default();
    settings.aliases.extend(registrar.as_ref().map(|registrar| registrar.domain.clone()));
    proxy::ProxySettings { registrar, ..settings }
}

pub fn registrar(
    files: &Files,
    root: &mut TomlSection<'_>,
    mcptt: Option<&mcptt::McpttSettings>,
    directory: &mut Directory,
) -> Option<RegistrarSettings> {
    let (mut section, users) = (root.section("registrar"), root.sections("user"));
    if !section.is_present() && users.is_empty() {
        return None;
    }
    let domain = match mcptt {
        Some(mcptt) => section.get("domain", values::host).unwrap_or_else(|| mcptt.domain.clone()),
        None => section.require("domain", values::host).unwrap_or_else(|| "invalid".into()),
    };
    let mut settings = RegistrarSettings::new(domain);
    let algorithms = Algorithm::ALL.map(|algorithm| (algorithm.name(), algorithm));
    settings.algorithms =
        section.list("algorithms", choice(&algorithms)).filter(|list| !list.is_empty()).unwrap_or(settings.algorithms);
    section.set("min_expires", seconds, &mut settings.min_expires);
    section.set("max_expires", seconds, &mut settings.max_expires);
    section.set("max_contacts", number(1..=60), &mut settings.max_contacts);
    section.set("nonce_lifetime", period, &mut settings.nonce_lifetime);
    if settings.min_expires > settings.max_expires {
        section.error("min_expires", "is longer than max_expires");
    }
    documents::load_digests(files, &mut section, &settings.domain, directory);
    users.into_iter().for_each(|user| _ = add_user(user, &settings.domain, directory));
    Some(settings)
}

fn add_user(mut section: TomlSection<'_>, realm: &str, directory: &mut Directory) -> Option<()> {
    let (name, password, user) = (
        section.require("name", values::text),
        section.get("password", values::exact_text),
        section.get("mcptt_id", values::id),
    );
    let name = name?;
    let mut account = Account::new(&name, realm).map_err(|cause| section.error("name", cause)).ok()?;
    match (password, directory.account(account.address.as_bytes())) {
        (Some(password), None) if !password.is_empty() => account.set_password(&name, realm, &password),
        (None, Some(with_digests)) => account = with_digests.clone(),
        (Some(_), Some(_)) => section.error("name", format_args!("\"{name}\" has a password already")),
        _ => section.error("password", "is missing or empty, and registrar.users has no digest for this name"),
    }
    account.user = user.unwrap_or(account.user);
    directory.insert_account(account);
    Some(())
}
