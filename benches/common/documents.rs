//! A configuration, and numbered groups of numbered members.

use std::net::SocketAddr;
use std::time::Duration;

pub const DOMAIN: &str = "mcptt.example.org";
pub const PSI: &str = "sip:controlling@mcptt.example.org";
pub const PARTICIPATING_PSI: &str = "sip:participating@mcptt.example.org";

/// A configuration that routes every request to `peer`. No floor timer or overload control can end a measurement.
pub fn configuration(shards: usize, peer: SocketAddr, tng2: Duration) -> (String, String) {
    let tng2 = tng2.as_millis();
    let text = format!(
        r#"
        [sip]
        listen = ["udp:127.0.0.1:0"]
        shards = {shards}
        pin = true

        [mcptt]
        controlling_psi = "{PSI}"
        groups = "groups"
        affiliation = "all-members"
        release_when_caller_leaves = true
        invitation_timeout = "2m"
        tng2 = "{tng2}ms"

        [media]
        ports = "any"
        legs_per_port = 10000

        [floor]
        t1 = "10m"
        t2 = "10m"
        t4 = "10m"

        [store]
        checkpoint = "200ms"

        [overload]
        target_delay = "10s"
        max_delay = "10s"

        [dns]
        servers = ["{peer}"]

        [[route]]
        domain = "{DOMAIN}"
        next_hop = "udp:{peer}"
        psi = "sip:terminating@{DOMAIN}"

        [[route]]
        domain = "far.example.org"
        next_hop = "udp:{peer}"
        "#
    );
    ("muster.toml".into(), text)
}

/// As [`configuration`], but with no route for the members, who are thus the server's own clients.
pub fn configuration_for_clients(shards: usize, peer: SocketAddr, tng2: Duration) -> (String, String) {
    let (name, text) = configuration(shards, peer, tng2);
    (name, text.replace(&format!("domain = \"{DOMAIN}\""), "domain = \"other.example.org\""))
}

pub fn group_id(group: usize) -> String {
    format!("sip:group-{group}@{DOMAIN}")
}

pub fn user_id(group: usize, member: usize) -> String {
    format!("sip:radio-{group}-{member}@{DOMAIN}")
}

/// The group and member numbers in a [`user_id`].
pub fn numbers_in(user: &str) -> Option<(usize, usize)> {
    let (group, member) = user.strip_prefix("sip:radio-")?.split_once('@')?.0.split_once('-')?;
    Some((group.parse().ok()?, member.parse().ok()?))
}

/// Member 1 is required, and the call is abandoned if it has not answered within `tng1`.
/// The minimum to start is 0, since an expiry is not acted on until the minimum is met (6.3.3.3).
pub fn group(group: usize, members: usize, tng1: Duration) -> (String, String) {
    let entry = |member| {
        let required = if member == 1 { "<mc:on-network-required/>" } else { "" };
        format!(r#"<entry uri="{}">{required}</entry>"#, user_id(group, member))
    };
    let (id, entries, seconds) = (group_id(group), (0..members).map(entry).collect::<String>(), tng1.as_secs_f64());
    let timeout = "mc:on-network-timeout-for-acknowledgement-of-required-members";
    let text = format!(
        r#"<group xmlns="urn:oma:xml:poc:list-service" xmlns:cp="urn:ietf:params:xml:ns:common-policy"
                  xmlns:mc="urn:3gpp:ns:mcpttGroupInfo:1.0">
          <list-service uri="{id}">
            <list>{entries}</list>
            <cp:ruleset><cp:rule id="all"><cp:conditions><is-list-member/></cp:conditions><cp:actions>
              <allow-initiate-conference>true</allow-initiate-conference>
              <mc:allow-MCPTT-emergency-call>true</mc:allow-MCPTT-emergency-call>
            </cp:actions></cp:rule></cp:ruleset>
            <mc:on-network-minimum-number-to-start>0</mc:on-network-minimum-number-to-start>
            <{timeout}>PT{seconds}S</{timeout}>
          </list-service>
        </group>"#
    );
    (format!("groups/{group}.xml"), text)
}
