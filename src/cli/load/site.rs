//! Whom to call and where, as the server's configuration has it.

use std::net::SocketAddr;
use std::sync::Arc;

use crate::cli::draft::{Draft, Entry};
use crate::cli::{Outcome, values};
use crate::client::SpeechCodec;
use crate::config::Config;
use crate::directory::{Group, Host, Id, Member, Right, Routes, Urgency};
use crate::mcptt::AffiliationPolicy;
use crate::sip::Transport;

/// The domain of the groups and members made for load runs. It is reserved, and never resolves (RFC 6761).
const DOMAIN: &str = "load.test";
const ADVICE: &str = "`muster init --load-groups 100` writes a set-up that suits";

/// A group all of whose members the generator can simulate.
pub struct CallableGroup {
    pub document: Arc<Group>,
    pub caller: Id,
    pub codec: SpeechCodec,
}

pub struct Site {
    pub targets: Vec<SocketAddr>,
    /// Where the server invites members. The radios stand in there for a participating function, or for an IMS core.
    pub radios: SocketAddr,
    /// The function that the radios call: the controlling one, or the participating one if they are an IMS core.
    pub psi: Id,
    /// The Resource-Priority of an emergency call.
    pub emergency_priority: String,
    pub groups: Vec<CallableGroup>,
}

impl Site {
    /// With no `targets`, the first UDP listener is the target.
    pub fn of(config: &Config, targets: &[SocketAddr], ims_core: Option<SocketAddr>) -> Outcome<Site> {
        let engine = &config.engine;
        let mcptt = engine.mcptt.as_ref().ok_or(format!("the configuration has no [mcptt]; {ADVICE}"))?;
        let mut documents: Vec<_> = engine.directory.groups().collect();
        documents.sort_by_key(|group| &group.id);
        let (mut groups, mut radios, mut unfit) = (Vec::new(), None, "there is none".to_owned());
        for group in documents {
            match callable(group, &engine.routes, mcptt.affiliation, ims_core) {
                Ok((found, hop)) => groups.extend((*radios.get_or_insert(hop) == hop).then_some(found)),
                Err(cause) => unfit = format!("{} {cause}", group.id),
            }
        }
        let radios = radios.ok_or(format!("no group can be called: {unfit}; {ADVICE}"))?;
        let listener =
            config.runtime.listen.iter().find(|(transport, addr)| *transport == Transport::Udp && addr.port() != 0);
        let targets = match (targets, listener) {
            ([], Some(&(_, addr))) => vec![values::reachable(addr.into())],
            ([], None) => Err("the configuration names no UDP port to call; give one with --target")?,
            (targets, _) => targets.to_vec(),
        };
        if let Some(far) = targets.iter().find(|target| radios.ip().is_loopback() && !target.ip().is_loopback()) {
            Err(format!(
                "the server invites members at {radios}, which is loopback, so {far} cannot reach the radios"
            ))?;
        }
        let psi = if ims_core.is_some() { &mcptt.participating_psi } else { &mcptt.controlling_psi }.clone();
        let emergency_priority = mcptt.priorities.of(Urgency::Emergency).to_owned();
        Ok(Site { targets, radios, psi, emergency_priority, groups })
    }

    pub fn members(&self) -> usize {
        self.groups.iter().map(|group| group.document.capacity()).sum()
    }
}

/// Checks that a group can be simulated. Returns it with the address at which its members are invited, or else why not.
fn callable(
    group: &Arc<Group>,
    routes: &Routes,
    affiliation: AffiliationPolicy,
    ims_core: Option<SocketAddr>,
) -> Result<(CallableGroup, SocketAddr), &'static str> {
    if group.disabled || !group.invites_members || group.capacity() < 2 {
        return Err("is disabled, is a chat group, or has fewer than two members");
    }
    if group.is_temporary() {
        return Err("is a temporary group");
    }
    let members = || group.members().map(|(_, member)| member);
    let hop = next_hop(routes, members().next());
    let hop = hop.filter(|_| members().all(|member| next_hop(routes, Some(member)) == hop));
    let hop = match ims_core {
        Some(_) if members().any(|member| next_hop(routes, Some(member)).is_some()) => {
            return Err("has members behind a [[route]], who cannot be called through --ims-core");
        }
        Some(core) => core,
        None => hop.ok_or("does not have all its members behind one [[route]] to a UDP address")?,
    };
    if affiliation != AffiliationPolicy::AllMembers && !group.plain_phones {
        return Err("needs mcptt.affiliation = \"all-members\"");
    }
    let caller = members().find(|member| member.rights.has(Right::Initiate) && !member.receive_only);
    let caller = caller.ok_or("has no member who may start a call and talk")?.id.clone();
    let known = |name: &str| SpeechCodec::ALL.into_iter().find(|codec| codec.name().eq_ignore_ascii_case(name));
    let codec = group.encodings().find_map(known).ok_or("has neither AMR-WB nor PCMU")?;
    Ok((CallableGroup { document: group.clone(), caller, codec }, hop))
}

fn next_hop(routes: &Routes, member: Option<&Member>) -> Option<SocketAddr> {
    let hop = &routes.find(&member?.id.uri()?)?.next_hops.first()?.locator;
    let Host::Ip(ip) = hop.host else { return None };
    let port = hop.port.unwrap_or(Transport::Udp.default_port());
    (!hop.transport.is_some_and(Transport::is_reliable)).then_some((ip, port).into())
}

/// The part of a configuration that sends the invitations of [`group_files`] to the radios.
pub fn route_to(radios: SocketAddr) -> String {
    format!("[[route]]\ndomain = \"{DOMAIN}\"\nnext_hop = \"udp:{radios}\"\npsi = \"sip:terminating@{DOMAIN}\"\n")
}

/// Group documents for load runs, by file name.
pub fn group_files(groups: usize, members: u32) -> Vec<(String, String)> {
    let file = |group| {
        let entry = |member| Entry { id: format!("sip:radio-{group}-{member}@{DOMAIN}"), ..Entry::default() };
        let entries = (1..=members).map(entry).collect();
        let draft = Draft { id: format!("sip:group-{group}@{DOMAIN}"), entries, ..Draft::default() };
        (format!("groups/load/group-{group}.xml"), draft.document())
    };
    (1..=groups).map(file).collect()
}
